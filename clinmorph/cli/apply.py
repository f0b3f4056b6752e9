"""`clinmorph apply`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.choices import Series
from clinmorph.errors import InputError


class Space(StrEnum):
    atlas = "atlas"
    scan = "scan"


def apply(
    result: Annotated[Path, typer.Argument(metavar="OUT", help="One scan's result folder.")],
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="An image, or points: a table of x, y, z, or Slicer's markups."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The NIfTI file or the points to write.")],
    to: Annotated[Space, typer.Option(help="The space to move it into.")],
    labels: Annotated[bool, typer.Option("--labels", help="INPUT is a label map: never blend ids.")] = False,
    lps: Annotated[bool, typer.Option("--lps", help="Points are LPS, as in ITK, and not RAS.")] = False,
    series: Series = None,
    volume: Annotated[int | None, typer.Option(min=0, help="Move only this volume, counted from 0.")] = None,
    trust_header: Annotated[
        bool, typer.Option("--trust-header", help="Place INPUT by its header, however unlikely that looks.")
    ] = False,
) -> None:
    """Move an image, a label map or points with a saved registration."""
    from clinmorph.io.atomic import check_output_folder, refuse_overwriting
    from clinmorph.io.formats import files_of
    from clinmorph.io.inputs import Input
    from clinmorph.io.points import is_points_file
    from clinmorph.results import apply as results
    from clinmorph.results.folder import FILES

    if output.is_dir():
        raise InputError(f"{output} is a folder. Give the name of a file.")
    check_output_folder(output.parent)
    refuse_overwriting([*files_of(source), *(result / name for name in FILES)], [output])
    space: results.Space = "atlas" if to is Space.atlas else "scan"
    if is_points_file(source):
        results.move_points(result, source, output, space, lps)
    else:
        results.move_image(result, Input(source, series, volume, "--{}"), output, space, labels, trust_header)
    typer.echo(f"Wrote {output}")
