"""Write a result's folder."""

import json
import os
import platform
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph._version import __version__
from clinmorph.atlas import Atlas
from clinmorph.geometry import Grid, Mapping
from clinmorph.io import write_image
from clinmorph.io.atomic import refuse_overwriting, whole_folder
from clinmorph.io.formats import files_of
from clinmorph.io.nifti import standard_header
from clinmorph.io.transforms import write_field, write_matrix
from clinmorph.results import bids as derivatives
from clinmorph.results.folder import FORMAT_VERSION, REGIONS, RESULT, files_in
from clinmorph.results.regions import write_regions
from clinmorph.results.registration import Registration
from clinmorph.results.report import write_report
from clinmorph.runtime.parallel import thread_count
from clinmorph.runtime.stopwatch import Stopwatch
from clinmorph.solvers.atlas_views import views_of

_FIELD_VOXELS = 1_000_000  # about 2 mm for a head, which holds every deformation that we make
_PLANE_FIELD_PIXELS = 2_500_000
_LIBRARIES = ("numpy", "numba", "nibabel", "onnxruntime", "torch")

# Computes a file's content, and returns its writer and that writer's arguments after the path.
_Output = Callable[[], tuple[Any, ...]]


def save(result: Registration, folder: str | os.PathLike[str], bids: bool) -> None:
    folder, stale, outputs = Path(folder), files_in(Path(folder)), _outputs(result)
    refuse_overwriting(_input_files(result), [folder / file for file in (*stale, *outputs)])
    # They tell BIDS the subject and the contrasts, and reach no other output.
    images = {role: one for role, one in result.visit.inputs.items() if role in ("scan", *result.sequences)}
    name = derivatives.name_of_one(folder, {role: Path(one.name).name for role, one in images.items()})
    if bids:
        derivatives.check_root(folder)
        derivatives.check_free(folder, name)
    with whole_folder(folder, marker=RESULT, stale=stale) as partial:
        _write(result, partial, outputs)
        derivatives.withdraw(folder, name.owner)
    if bids and result.quality.status != "failed":
        derivatives.export(folder, name.owner, folder, name)


def _input_files(result: Registration) -> list[Path]:
    images = [*result.visit.inputs.values(), *result.plan.target_inputs.values()]
    paths = [
        *(one.path for one in images if one.path),
        *(f for one in result.plan.parcellations for f in one.files),
    ]
    return [file for path in paths for file in files_of(path)]


def _outputs(result: Registration) -> dict[str, _Output]:
    """Every file but the report and the manifest, the slowest first. Nothing is computed yet."""
    outputs: dict[str, _Output] = {}

    def image(name: str, space: str, compute: Callable[..., Any], *arguments: str) -> None:
        grid = result.grid_of(space)
        owner = {"scan": result.scan, "atlas": result.atlas.image}.get(space)
        header = standard_header(grid) if owner is None else owner.header
        outputs[f"{name}.nii.gz"] = lambda: (write_image, compute(*arguments), grid, header)

    def field(name: str, mapping: Mapping, grid: Grid) -> None:
        outputs[f"{name}.nii.gz"] = lambda: (write_field, mapping, grid)

    def matrix(name: str, mapping: Mapping) -> None:
        outputs[f"{name}.txt"] = lambda: (write_matrix, mapping)

    # The scan's fields reach past it to the whole brain, as ITK moves no point outside a field.
    has_brain = isinstance(result.atlas, Atlas)
    brain_mm = result.mapping.inverse()(views_of(result.atlas).outline_mm) if has_brain else None
    for space in ("atlas", *result.plan.spaces):
        mapping, back = result.mapping_to(space), "to_scan" if space == "atlas" else f"from_{space}"
        field(f"to_{space}", mapping.inverse(), _field_grid(result.grid_of(space)))
        field(back, mapping, _field_grid(result.scan.grid, brain_mm))
    for space in result.plan.spaces:
        image(f"scan_in_{space}", space, result.scan_in, space)
        if result.lesions is not None:
            image(f"lesions_in_{space}", space, result.lesions_in, space)
    for name, sequence in result.sequences.items():
        matrix(f"{name}_to_scan", sequence.to_scan.inverse())
        for space in (*result.plan.spaces, "atlas", "scan"):
            image(f"{name}_in_{space}", space, result.sequence_in, name, space)
    for name, space, is_wanted in (
        ("labels", "scan", result.atlas.labels is not None),
        ("brain_mask", "scan", has_brain),
        ("atlas_in_scan", "scan", True),
        ("scan_in_atlas", "atlas", True),
        ("confidence", "atlas", True),
        ("lesions_in_atlas", "atlas", result.lesions is not None),
    ):
        if is_wanted:
            image(name, space, lambda name: getattr(result, name), name)
    if result.visit.drawn is not None and result.visit.drawn.drawn_on != "scan":
        image("lesions_in_scan", "scan", lambda: result.lesions)
    for one in result.plan.parcellations:
        image(f"parcellation_{one.name}", "scan", lambda name: result.parcellations[name], one.name)
    if result.atlas.labels is not None and result.scan.grid.ndim == 3:
        outputs[REGIONS] = lambda: (write_regions, result.regions)
    return outputs


def _write(result: Registration, folder: Path, outputs: dict[str, _Output]) -> None:
    watch, writes = Stopwatch(seconds=dict(result.seconds)), []
    # Compression is serial, so each file is written while the next is computed.
    with ThreadPoolExecutor(thread_count()) as pool:
        with watch.stage("resampling"):
            for name, output in outputs.items():
                writer, *content = output()
                writes.append(pool.submit(writer, folder / name, *content))
        with watch.stage("report"):
            write_report(result, folder / "report.html")
        with watch.stage("writing"):
            for write in writes:
                write.result()
    summary = _summary(result, watch.seconds) | {"files": sorted([*outputs, "report.html", RESULT])}
    (folder / RESULT).write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")


def _summary(result: Registration, seconds: dict[str, float]) -> dict[str, Any]:
    scan, atlas = result.scan, result.atlas
    libraries = {name: str(sys.modules[name].__version__) for name in _LIBRARIES if name in sys.modules}
    return {
        "format_version": FORMAT_VERSION,
        "method": result.method,
        "settings": result.settings,
        "quality": asdict(result.quality),
        "warnings": result.warnings,
        "atlas": {
            "image": atlas.image_path and str(atlas.image_path),
            "labels": atlas.labels_path and str(atlas.labels_path),
            "label_names": atlas.label_names,
        },
        "scan": {
            "shape": scan.grid.shape,
            "spacing_mm": scan.grid.spacing_mm.round(4).tolist(),
            "slice_axis": scan.slice_axis,
            "thickness_mm": scan.thickness_mm,
        },
        "affine_scan_to_atlas": result.mapping.affine.tolist(),
        "volumes_ml": {label: ml and round(ml, 4) for label, ml in result.volumes_ml.items()},
        "brain_ml": None if result.brain_ml is None else round(result.brain_ml, 4),
        "intracranial_ml": None if result.intracranial_ml is None else round(result.intracranial_ml, 1),
        "lesions": _lesion_volumes(result),
        "lesions_drawn_on": result.visit.drawn and result.visit.drawn.drawn_on,
        "spaces": result.plan.spaces,
        "parcellations": {one.name: one.space.name for one in result.plan.parcellations},
        "sequences": {
            name: {
                "shape": sequence.image.grid.shape,
                "affine": sequence.image.grid.affine.tolist(),
                "affine_to_scan": sequence.to_scan.affine.tolist(),
            }
            for name, sequence in result.sequences.items()
        },
        "seconds": {stage: round(value, 3) for stage, value in seconds.items()},
        "versions": {"clinmorph": __version__, "python": platform.python_version(), **libraries},
        "weights_sha256": result.weight_hashes,
    }


def _lesion_volumes(result: Registration) -> dict[str, float] | None:
    if result.visit.drawn is None or result.lesions_in_atlas is None:
        return None
    before_ml = result.visit.drawn.volume_ml
    return {
        "volume_ml_in_scan": before_ml,
        "volume_ml_after_affine": before_ml * abs(float(np.linalg.det(result.mapping.affine))),
        "volume_ml_in_atlas": int(result.lesions_in_atlas.sum()) * result.atlas.grid.voxel_volume_mm3 / 1000,
    }


def _field_grid(grid: Grid, also_mm: np.ndarray | None = None) -> Grid:
    field_mm3 = np.prod(grid.shape) * grid.voxel_volume_mm3
    count = _FIELD_VOXELS if grid.ndim == 3 else _PLANE_FIELD_PIXELS
    return grid.covering(
        max((field_mm3 / count) ** (1 / grid.ndim), min(grid.spacing_mm.min(), 2.0)), also_mm
    )
