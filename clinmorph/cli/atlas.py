"""`clinmorph atlas`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.choices import ItsSeries, ItsVolume, Orientation, Overwrite
from clinmorph.cli.progress import shown_progress

app = typer.Typer(help="Build an atlas.", no_args_is_help=True)


@app.command()
def build(
    cohort: Annotated[Path, typer.Argument(help="A folder or a table of raw scans of one contrast.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The atlas folder to write.")],
    template: Annotated[
        Path | None,
        typer.Option(help="For labelled scans, a skull-stripped MNI152 brain. Default: the shipped atlas's."),
    ] = None,
    template_series: ItsSeries = None,
    template_volume: ItsVolume = None,
    orientation: Orientation = None,
    overwrite: Overwrite = False,
) -> None:
    """Make a cohort's own atlas: its mean image and shape, with labels and links to MNI space.

    The scans need no labels. If all have Neuromorphometrics labels, the atlas gets theirs.

    \b
    Example:
      clinmorph atlas build flair_scans/ -o my_atlas
    """
    from clinmorph._version import __version__
    from clinmorph.atlas.model import IMAGE_FILES, LINK_FILE, MANIFEST, save_atlas
    from clinmorph.atlas_building.build import build_atlas, training_cases
    from clinmorph.io import Input
    from clinmorph.io.images import read_noted_scan
    from clinmorph.io.orientation import check_orientation
    from clinmorph.io.ownership import Output

    cells = {"orientation": check_orientation(orientation)} if orientation else {}
    cases = [replace(case, fields=case.fields | cells | case.choices) for case in training_cases(cohort)]
    inputs = [*filter(None, [template]), *(p for case in cases for p in (case.image, *case.files.values()))]
    Output(output, "atlas", overwrite, inputs).check_replacing([*IMAGE_FILES, LINK_FILE, MANIFEST])
    chosen = template and Input(template, template_series, template_volume, "--template-{}", orientation)
    with shown_progress() as progress:
        atlas, origin = build_atlas(cases, read_noted_scan(chosen) if chosen else None, progress)
    save_atlas(atlas, output, {"space": "MNI152", **origin, "clinmorph": __version__}, overwrite)
    typer.echo(f"Wrote an atlas of {origin['subjects']} scans.")
    typer.echo(f"Use it with: clinmorph register SCAN -o OUT --atlas {output}")
