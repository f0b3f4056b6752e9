"""`clinmorph atlas`."""

from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.choices import ItsSeries, ItsVolume, Overwrite
from clinmorph.cli.progress import shown_progress

app = typer.Typer(help="Build an atlas.", no_args_is_help=True)


@app.command()
def build(
    cohort: Annotated[Path, typer.Argument(help="Whole-head T1 scans with Neuromorphometrics labels.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The atlas folder to write.")],
    template: Annotated[
        Path | None, typer.Option(help="A skull-stripped T1 in MNI152 space. Default: nilearn's.")
    ] = None,
    template_series: ItsSeries = None,
    template_volume: ItsVolume = None,
    overwrite: Overwrite = False,
) -> None:
    """Compute a groupwise mean image, labels and label probabilities in MNI152 space.

    \b
    Example:
      clinmorph atlas build cohort.csv -o my_atlas
    """
    from clinmorph._version import __version__
    from clinmorph.atlas.model import IMAGE_FILES, MANIFEST, save_atlas
    from clinmorph.atlas_building.build import build_atlas, mni_template, training_cases
    from clinmorph.io import Input
    from clinmorph.io.images import read_noted_scan
    from clinmorph.io.ownership import Output

    cases = training_cases(cohort)
    inputs = [*filter(None, [template]), *(p for case in cases for p in (case.image, *case.files.values()))]
    Output(output, "atlas", overwrite, inputs).check_replacing([*IMAGE_FILES, MANIFEST])
    chosen = template and Input(template, template_series, template_volume, "--template-{}")
    with shown_progress() as progress:
        atlas = build_atlas(cases, read_noted_scan(chosen) if chosen else mni_template(), progress=progress)
    save_atlas(
        atlas, output, {"space": "MNI152", "subjects": len(cases), "clinmorph": __version__}, overwrite
    )
    typer.echo(f"Wrote an atlas of {len(cases)} subjects to {output}")
