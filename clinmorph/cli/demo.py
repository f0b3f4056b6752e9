"""`clinmorph demo`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from clinmorph.cli.one_scan import register_one


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The result folder.")] = Path("demo"),
    cohort: Annotated[
        int,
        typer.Option(
            min=0, metavar="N", help="Also write N scans with labels and masks to the folder's cohort/."
        ),
    ] = 0,
) -> None:
    """Run the main job on a synthetic scan: the shipped atlas, deformed and thinned."""
    import numpy as np

    from clinmorph.atlas import load_atlas
    from clinmorph.atlas.demo_cohort import write_demo_cohort
    from clinmorph.atlas.demo_scan import make_demo_scan
    from clinmorph.atlas.labels import VENTRICLE_IDS
    from clinmorph.evaluation.overlap import dice
    from clinmorph.io import write_image

    typer.echo(
        "This scan is synthetic: the shipped atlas, deformed and thinned to 22 thick slices. "
        "Real scans are harder. The first run also compiles the kernels."
    )
    scan, truth = make_demo_scan(load_atlas())
    with TemporaryDirectory() as scratch:
        write_image(Path(scratch) / "demo_scan.nii.gz", scan.data, scan.grid)
        labels = register_one(Path(scratch) / "demo_scan.nii.gz", output).labels
    assert labels is not None
    write_image(output / "demo_scan.nii.gz", scan.data, scan.grid)
    overlap = dice(np.isin(labels, VENTRICLE_IDS), np.isin(truth, VENTRICLE_IDS))
    typer.echo(f"Ventricle Dice against the known deformation: {overlap:.2f}")
    if cohort:
        typer.echo(f"Wrote the cohort {write_demo_cohort(output / 'cohort', load_atlas(), cohort)}")
