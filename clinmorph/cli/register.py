"""`clinmorph register`."""

from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.one_scan import register_one


def register(
    scan: Annotated[Path, typer.Argument(help="An image file or a DICOM folder.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The result folder.")],
    method: Annotated[
        str, typer.Option(help="auto, affine, sparsevm, voxelmorph, flowreg, patch or inspire.")
    ] = "auto",
    refine: Annotated[bool, typer.Option("--refine", help="Refine a named method's result.")] = False,
    bundle: Annotated[str | None, typer.Option(help="A bundle's name or folder.")] = None,
    preset: Annotated[str | None, typer.Option(help="Named settings of the method.")] = None,
    to: Annotated[Path | None, typer.Option(help="An image to take the atlas's place.")] = None,
    labels: Annotated[Path | None, typer.Option(help="The label map of the --to image.")] = None,
    atlas: Annotated[Path | None, typer.Option(help="A folder from `clinmorph atlas build`.")] = None,
    lesions: Annotated[Path | None, typer.Option(help="A mask to leave out of the similarity.")] = None,
    confidence: Annotated[Path | None, typer.Option(help="The acquired voxels of a resampled scan.")] = None,
    device: Annotated[str, typer.Option(help="A PyTorch device, such as cpu or cuda.")] = "cpu",
    threads: Annotated[int | None, typer.Option(min=1, help="Threads to use. Default: all cores.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="For methods that sample at random.")] = 0,
) -> None:
    """Register a raw scan to the atlas, and write labels, transforms and a report."""
    register_one(
        scan,
        output,
        threads,
        method=method,
        refine=refine,
        bundle=bundle,
        preset=preset,
        to=to,
        labels=labels,
        atlas=atlas,
        lesions=lesions,
        confidence=confidence,
        device=device,
        seed=seed,
    )
