"""`clinmorph register`."""

import os
import sys
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any

import typer

from clinmorph.cli.choices import ItsSeries, ItsVolume, Orientation, Overwrite, Series, Volume
from clinmorph.cli.many_scans import register_many
from clinmorph.cli.one_scan import register_one
from clinmorph.errors import InputError


def register(
    scans: Annotated[
        list[Path],
        typer.Argument(
            metavar="SCAN...",
            help="Image files, DICOM folders, zip files, folders of scans, BIDS data sets or tables.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The result folder. A cohort gets a folder a scan in it.")
    ],
    method: Annotated[
        str, typer.Option(help="auto, rigid, affine, sparsevm, voxelmorph, flowreg, patch or inspire.")
    ] = "auto",
    refine: Annotated[bool, typer.Option("--refine", help="Refine a named method's result.")] = False,
    bundle: Annotated[
        list[str] | None,
        typer.Option(help="A folder, or a name that `clinmorph bundle list` shows. May be repeated."),
    ] = None,
    preset: Annotated[
        str | None, typer.Option(help="paper for patch; brain or retina for inspire; affine for flowreg.")
    ] = None,
    to: Annotated[Path | None, typer.Option(help="An image to take the atlas's place.")] = None,
    labels: Annotated[Path | None, typer.Option(help="The label map of the --to image.")] = None,
    atlas: Annotated[Path | None, typer.Option(help="A folder from `clinmorph atlas build`.")] = None,
    space: Annotated[
        list[str] | None,
        typer.Option(help="Also write results in MNI152NLin2009cAsym or MNI152NLin6Asym. May be repeated."),
    ] = None,
    parcellation: Annotated[
        list[str] | None,
        typer.Option(
            help="For regions.csv: lobes, arterial, or labels in the first --space. May be repeated."
        ),
    ] = None,
    with_: Annotated[
        list[Path] | None,
        typer.Option(
            "--with", help="Another sequence of the visit, to align and carry along. May be repeated."
        ),
    ] = None,
    bids: Annotated[
        bool, typer.Option("--bids", help="Also write a BIDS derivatives data set, in OUT/bids.")
    ] = False,
    lesions: Annotated[
        Path | None,
        typer.Option(help="A mask on the scan or a --with image, to measure and to leave out of the fit."),
    ] = None,
    confidence: Annotated[Path | None, typer.Option(help="The acquired voxels of a resampled scan.")] = None,
    series: Series = None,
    volume: Volume = None,
    orientation: Orientation = None,
    to_series: ItsSeries = None,
    to_volume: ItsVolume = None,
    labels_series: ItsSeries = None,
    labels_volume: ItsVolume = None,
    lesions_series: ItsSeries = None,
    lesions_volume: ItsVolume = None,
    confidence_series: ItsSeries = None,
    confidence_volume: ItsVolume = None,
    with_series: Annotated[list[str] | None, typer.Option(help="The DICOM series of each --with.")] = None,
    with_volume: Annotated[list[int] | None, typer.Option(min=0, help="The volume of each --with.")] = None,
    device: Annotated[str, typer.Option(help="A PyTorch device, such as cpu or cuda.")] = "cpu",
    threads: Annotated[int | None, typer.Option(min=1, help="Threads a scan. Default: all cores.")] = None,
    workers: Annotated[
        int, typer.Option(min=1, help="Local processes for a cohort. They share the cores.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(help="The address of a Dask scheduler, for a cohort.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="For methods that sample at random.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Register raw scans to the atlas, and write labels, transforms and a report.

    A cohort also gets summary.csv, regions.csv and index.html, on which to review it. Running it again skips
    the finished scans, and takes in the verdicts of review.csv.

    \b
    Examples:
      clinmorph register flair.nii.gz -o out/p01 --space MNI152NLin6Asym
      clinmorph register scans/ -o out/study --workers 2
    """
    # Our matrices are small, and after each one OpenBLAS's threads would spin on the kernels' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _import_nibabel_alone()
    from clinmorph.io import Input
    from clinmorph.io.cohorts import is_one_scan
    from clinmorph.io.orientation import check_orientation

    orientation = orientation and check_orientation(orientation)

    def image(flag: str, path: Path | None, series: str | None, volume: int | None) -> Input | None:
        return None if path is None else Input(path, series or None, volume, f"--{flag}{{}}", orientation)

    options: dict[str, Any] = {
        "method": method,
        "refine": refine,
        "bundles": bundle or (),
        "preset": preset,
        "to": image("to-", to, to_series, to_volume),
        "labels": image("labels-", labels, labels_series, labels_volume),
        "atlas": atlas,
        "spaces": space or (),
        "parcellations": parcellation or (),
        "device": device,
        "seed": seed,
        "threads": threads,
        "bids": bids,
        "overwrite": overwrite,
    }
    if len(scans) == 1 and is_one_scan(scans[0]):
        if scheduler is not None:
            raise InputError(f"--scheduler is for a cohort, and {scans[0]} is one scan. List it in a table.")
        for word, chosen in (("series", with_series), ("volume", with_volume)):
            if chosen and len(chosen) != len(with_ or ()):
                raise InputError(f"Give --with-{word} once for each --with, in the same order.")
        others = enumerate(zip_longest(with_ or (), with_series or (), with_volume or ()), 1)
        images = {
            "scan": image("", scans[0], series, volume),
            "lesions": image("lesions-", lesions, lesions_series, lesions_volume),
            "confidence": image("confidence-", confidence, confidence_series, confidence_volume),
            **{f"with{number}": image("with-", *other) for number, other in others},
        }
        register_one({role: one for role, one in images.items() if one}, output, **options)
        return
    if with_ or with_series or with_volume:
        raise InputError(
            "--with is one scan's sequence. A cohort needs a table with the columns image and with."
        )
    for column, mask in (("lesions", lesions), ("confidence", confidence)):
        if mask is not None:
            raise InputError(
                f"--{column} is one scan's mask. A cohort needs a table with the columns image and {column}."
            )
    cells = {
        "series": series,
        "volume": volume,
        "orientation": orientation,
        "lesions_series_choice": lesions_series,
        "lesions_volume_choice": lesions_volume,
        "confidence_series_choice": confidence_series,
        "confidence_volume_choice": confidence_volume,
    }
    choices = {column: str(cell) for column, cell in cells.items() if cell not in (None, "")}
    register_many(scans, output, choices=choices, workers=workers, scheduler=scheduler, **options)


def _import_nibabel_alone() -> None:
    """It would load pydicom, a tenth of a second's work, for header extensions that we never read."""
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            import nibabel  # noqa: F401
        finally:
            del sys.modules["pydicom"]
