"""`clinmorph apply`."""

from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.choices import ItsSeries, Orientation, Series
from clinmorph.errors import InputError


def apply(
    result: Annotated[Path, typer.Argument(metavar="OUT", help="One scan's result folder.")],
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="An image, or points: a table of x, y, z, or Slicer's markups."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The NIfTI file or the points to write.")],
    to: Annotated[
        str,
        typer.Option(
            metavar="SPACE",
            help="atlas, scan, MNI152NLin2009cAsym, MNI152NLin6Asym, or a sequence such as with1.",
        ),
    ],
    origin: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="SPACE",
            help="Where it lies, named as for --to. Default: scan, or atlas with --to scan.",
        ),
    ] = None,
    like: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="An image in the --to space, whose grid to use.")
    ] = None,
    like_series: ItsSeries = None,
    labels: Annotated[
        bool | None,
        typer.Option(help="Keep INPUT's ids, or interpolate its values. Default: its values tell which."),
    ] = None,
    lps: Annotated[
        bool | None,
        typer.Option(
            "--lps/--ras", help="Points' x, y, z are LPS, as in ITK and ANTs, or RAS. Default: RAS."
        ),
    ] = None,
    series: Series = None,
    volume: Annotated[int | None, typer.Option(min=0, help="Move only this volume, counted from 0.")] = None,
    orientation: Orientation = None,
    trust_header: Annotated[
        bool, typer.Option("--trust-header", help="Place INPUT by its header, however unlikely that looks.")
    ] = False,
) -> None:
    """Move an image, a label map or points with a saved registration.

    \b
    Example:
      clinmorph apply out/p01 mask.nii.gz -o mask_in_atlas.nii.gz --to atlas
    """
    from clinmorph.io.atomic import check_output_folder, refuse_overwriting
    from clinmorph.io.formats import files_of
    from clinmorph.io.inputs import Input
    from clinmorph.io.points import is_points_file
    from clinmorph.results import apply as results
    from clinmorph.results.folder import files_in

    if output.is_dir():
        raise InputError(f"{output} is a folder. Give the name of a file.")
    check_output_folder(output.parent)
    inputs = [*files_of(source), *(files_of(like) if like else ())]
    refuse_overwriting([*inputs, *(result / name for name in files_in(result))], [output])
    if not is_points_file(source):
        image = Input(source, series, volume, "--{}", orientation)
        reference = None if like is None else Input(like, like_series, None, "--like-{}", orientation)
        labels = results.move_image(result, image, output, to, labels, trust_header, origin, reference)
    elif like is None:
        results.move_points(
            result, source, output, to, None if lps is None else "LPS" if lps else "RAS", origin
        )
    else:
        raise InputError(f"{source} holds points, which have no grid. Leave out --like.")
    typer.echo(f"Wrote {output}" + ", as a label map" * bool(labels))
