"""`clinmorph demo`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from clinmorph.cli.choices import Overwrite
from clinmorph.cli.one_scan import register_one

_SCAN = "demo_scan.nii.gz"


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The result folder.")] = Path("demo"),
    cohort: Annotated[
        int,
        typer.Option(
            min=0, metavar="N", help="Also write N scans with labels and masks to the folder's cohort/."
        ),
    ] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Run the main job on a synthetic scan: the shipped atlas, deformed and thinned.

    \b
    Example:
      clinmorph demo -o demo --cohort 4
    """
    import numpy as np

    from clinmorph.atlas import load_atlas
    from clinmorph.atlas.demo_cohort import demo_cohort_files, write_demo_cohort
    from clinmorph.atlas.demo_scan import make_demo_scan
    from clinmorph.atlas.labels import VENTRICLE_IDS
    from clinmorph.evaluation.overlap import dice
    from clinmorph.io import Input, write_image
    from clinmorph.io.ownership import Output

    own = Output(output, "demo", overwrite)
    own.check([_SCAN])
    if cohort:
        Output(output / "cohort", "demo", overwrite).check_replacing(demo_cohort_files(cohort))
    typer.echo(
        "This scan is synthetic: the shipped atlas, deformed and thinned to 22 thick slices. "
        "Real scans are harder. The first run also compiles the kernels."
    )
    scan, truth = make_demo_scan(load_atlas())
    if (output / _SCAN).exists() and not overwrite:  # an earlier release's is known only by its result
        own.adopt(_SCAN)
    with TemporaryDirectory() as scratch:
        write_image(Path(scratch) / _SCAN, scan.data, scan.grid)
        labels = register_one({"scan": Input(Path(scratch) / _SCAN)}, output, overwrite=overwrite).labels
    assert labels is not None
    with own.file(_SCAN) as partial:
        write_image(partial, scan.data, scan.grid)
    overlap = dice(np.isin(labels, VENTRICLE_IDS), np.isin(truth, VENTRICLE_IDS))
    typer.echo(f"Ventricle Dice against the known deformation: {overlap:.2f}")
    if cohort:
        typer.echo(
            f"Wrote the cohort {write_demo_cohort(output / 'cohort', load_atlas(), cohort, overwrite)}"
        )
