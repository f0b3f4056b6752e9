"""Write a result's folder."""

import itertools
import json
import platform
import re
import sys
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from clinmorph._version import __version__
from clinmorph.atlas import Atlas, Target
from clinmorph.atlas.model import IMAGE_FILES, SHAPE_GRID, SHIPPED_FOLDER
from clinmorph.atlas.spaces import is_shipped_atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Scan
from clinmorph.io import Input, write_image
from clinmorph.io.cohorts.listing import is_cohorts_output
from clinmorph.io.formats import files_of
from clinmorph.io.nifti import nifti_image, standard_header
from clinmorph.io.ownership import Output
from clinmorph.io.precision import step_of
from clinmorph.io.transforms import write_field, write_matrix
from clinmorph.plan import Plan
from clinmorph.results import bids as derivatives
from clinmorph.results import viewers
from clinmorph.results.folder import FORMAT_VERSION, RECORD, REGIONS, RESULT, TARGET_FILES
from clinmorph.results.lesion_table import ZONES, write_lesions
from clinmorph.results.regions import write_regions
from clinmorph.results.registration import Registration
from clinmorph.results.report import write_report
from clinmorph.runtime.parallel import run_tasks
from clinmorph.runtime.stopwatch import Stopwatch
from clinmorph.solvers.atlas_views import views_of

_FIELD_VOXELS = 1_000_000  # about 2 mm for a head, which holds every deformation that we make
_PLANE_FIELD_PIXELS = 2_500_000
_SHARE_STEP = 1 / 128  # of a confidence or a probability
_LIBRARIES = ("numpy", "numba", "nibabel", "onnxruntime", "torch")

# Computes a file's content, and returns its writer and that writer's arguments after the path.
_Output = Callable[[Registration], tuple[Any, ...]]


def check_saving(folder: Path, plan: Plan, inputs: dict[str, Input], bids: bool, overwrite: bool) -> None:
    """Refuse a folder in which `save` would lose something. It can be asked before the work."""
    if is_cohorts_output(folder):
        raise InputError(f"{folder} holds a cohort. Give one scan a folder of its own.")
    if (folder / RECORD).exists() and is_cohorts_output(folder.absolute().parent) and not overwrite:
        raise InputError(f"{folder} belongs to a cohort, whose tables tell of it. Choose another output.")
    layout, name = layout_of(plan, inputs), _bids_name(folder, inputs)
    Output(folder, "result", overwrite, files_read(plan, inputs.values())).check_replacing(layout["files"])
    if bids:
        derivatives.check_root(folder, files_read(plan, inputs.values()))
    export = derivatives.Export(folder, name.owner, folder, overwrite)
    export.output.check_replacing(derivatives.file_names(layout, name) if bids else ())


def save(result: Registration, folder: Path, bids: bool, overwrite: bool) -> None:
    check_saving(folder, result.plan, result.visit.inputs, bids, overwrite)
    name = _bids_name(folder, result.visit.inputs)
    export = derivatives.Export(folder, name.owner, folder, overwrite)
    with Output(folder, "result", overwrite).replacing(marker=RESULT) as scratch:
        write_result(result, scratch, folder.resolve().name)
        export.output.remove()
    if bids and result.quality.status != "failed":
        export.write(name)


def files_read(plan: Plan, inputs: Iterable[Input]) -> list[Path]:
    paths = [*(one.path for one in (*inputs, *plan.target_inputs.values())), plan.target.labels_path]
    tables = [file for one in plan.parcellations for file in one.files]
    return [*(file for path in filter(None, paths) for file in files_of(path)), *tables]


def layout_of(plan: Plan, roles: Collection[str]) -> dict[str, Any]:
    """The part of result.json that tells which files a scan may get. `roles` are those of its inputs."""
    sequences = [role for role in roles if role.startswith("with")]
    possible = {"segmentation", "wmh"} if isinstance(plan.target, Atlas) else set()
    if "lesions" in roles:
        possible |= {"lesions", "lesions_in_scan"} if sequences else {"lesions"}
    return _layout(plan, sequences, _outputs(plan, sequences, possible))


def _layout(plan: Plan, sequences: Iterable[str], outputs: Iterable[str]) -> dict[str, Any]:
    return {
        "atlas": _target_files(plan.target) | {"label_names": plan.target.label_names},
        "spaces": plan.spaces,
        "parcellations": {one.name: one.space.name for one in plan.parcellations},
        "sequences": {name: {} for name in sequences},
        "files": sorted([*outputs, "report.html", RESULT]),
    }


def _target_files(target: Target) -> dict[str, str | None]:
    """The shipped atlas's own files, or else the names of the copies in the result."""
    is_atlas = isinstance(target, Atlas)
    files = {
        role: name if getattr(target, role, None) is not None else None for role, name in TARGET_FILES.items()
    }
    if is_atlas and target.image_path == SHIPPED_FOLDER / "image.nii.gz":
        return {role: str(SHIPPED_FOLDER / name) for role, name in zip(files, IMAGE_FILES, strict=False)}
    # A copy of its image keeps the links to the standard spaces, whatever its labels.
    return files | ({"image": str(SHIPPED_FOLDER / "image.nii.gz")} if is_shipped_atlas(target) else {})


def _bids_name(folder: Path, inputs: dict[str, Input]) -> derivatives.Name:
    """The files' names tell BIDS the subject and the contrasts, and reach no other output."""
    return derivatives.name_of_one(folder, {role: Path(one.name) for role, one in inputs.items()})


def _outputs(plan: Plan, sequences: Iterable[str], has: Collection[str]) -> dict[str, _Output]:
    """Every file but the report and the manifest, the slowest first. Nothing is computed yet."""
    outputs: dict[str, _Output] = {}
    target = plan.target

    def image(name: str, space: str, compute: Callable[..., Any], *arguments: str) -> None:
        outputs[f"{name}.nii.gz"] = lambda result: (
            write_image,
            compute(result, *arguments),
            *_place(result, space),
            _step(result, name),
        )

    for space in ("atlas", *plan.spaces):
        outputs[f"to_{space}.nii.gz"] = partial(_field_to, space)
        outputs["to_scan.nii.gz" if space == "atlas" else f"from_{space}.nii.gz"] = partial(
            _field_from, space
        )
    for space in plan.spaces:
        image(f"scan_in_{space}", space, Registration.scan_in, space)
    for space in (*plan.spaces, "atlas"):
        for name, compute in (("lesions", Registration.lesions_in), ("wmh", Registration.wmh_in)):
            if name in has:
                image(f"{name}_in_{space}", space, compute, space)
    for name in sequences:
        outputs[f"{name}_to_scan.txt"] = partial(_matrix, name)
        for space in (*plan.spaces, "atlas", "scan"):
            image(f"{name}_in_{space}", space, Registration.sequence_in, name, space)
    for name, space, is_wanted in (
        ("labels", "scan", target.labels is not None),
        ("brain_mask", "scan", isinstance(target, Atlas)),
        ("atlas_in_scan", "scan", True),
        ("scan_in_atlas", "atlas", True),
        ("confidence", "atlas", True),
        ("segmentation", "scan", "segmentation" in has),
        ("wmh", "scan", "wmh" in has),
    ):
        if is_wanted:
            image(name, space, getattr, name)
    if "wmh" in has:
        image("wmh_probability", "scan", _rounded_down, "wmh_probability")
        outputs["wmh.csv"] = lambda result: (write_lesions, result.wmh_lesions)
    if "lesions_in_scan" in has:
        image("lesions_in_scan", "scan", getattr, "lesions")
    for one in plan.parcellations:
        image(f"parcellation_{one.name}", "scan", lambda result, name: result.parcellations[name], one.name)
    for role, file in _target_files(target).items():
        if file == TARGET_FILES[role]:
            outputs[file] = partial(_target_copy, role)
    if target.labels is not None and target.grid.ndim == 3:
        outputs[REGIONS] = lambda result: (write_regions, result.regions)
    return outputs | _viewer_tables(plan)


def _viewer_tables(plan: Plan) -> dict[str, _Output]:
    """The atlas's labels and the segmentation share theirs."""
    maps = {f"parcellation_{one.name}": one.names for one in plan.parcellations}
    tables: dict[str, tuple[Any, ...]] = {}
    if isinstance(plan.target, Atlas):
        maps["labels"] = viewers.FLUID_NAME | plan.target.label_names
        tables["labels_to_freesurfer.csv"] = viewers.write_freesurfer_ids, maps["labels"]
    elif plan.target.labels is not None:
        maps["labels"] = dict.fromkeys(np.unique(plan.target.labels).tolist(), "")
    for name, ending in itertools.product(maps, viewers.FORMATS):
        tables[name + ending] = viewers.write_colour_table, ending, maps[name]
    return {f"{viewers.FOLDER}/{file}": partial(lambda one, _: one, table) for file, table in tables.items()}


def _rounded_down(result: Registration, name: str) -> np.ndarray:
    """The nearest step would lift some voxels outside a mask to a half."""
    values: np.ndarray = getattr(result, name) / _SHARE_STEP
    np.floor(values, out=values)
    values *= _SHARE_STEP
    return values


def _step(result: Registration, name: str) -> float | None:
    """How finely an interpolated image is stored. Labels and masks need no rounding."""
    if name in ("confidence", "wmh_probability"):
        return _SHARE_STEP
    sources = {"scan": result.scan, "atlas": result.atlas.image}
    sources |= {role: sequence.image for role, sequence in result.sequences.items()}
    source = sources.get(name.partition("_in_")[0])
    return None if source is None else step_of(source.data)


def _place(result: Registration, space: str) -> tuple[Grid, Any]:
    grid, owner = result.grid_of(space), {"scan": result.scan, "atlas": result.atlas.image}.get(space)
    return grid, standard_header(grid) if owner is None else owner.header


def _field_to(space: str, result: Registration) -> tuple[Any, ...]:
    return write_field, result.mapping_to(space).inverse(), _field_grid(result.grid_of(space))


def _field_from(space: str, result: Registration) -> tuple[Any, ...]:
    """It reaches past the scan to the whole brain, as ITK moves no point outside a field."""
    has_brain = isinstance(result.atlas, Atlas)
    brain_mm = result.mapping.inverse()(views_of(result.atlas).outline_mm) if has_brain else None
    return write_field, result.mapping_to(space), _field_grid(result.scan.grid, brain_mm)


def _matrix(sequence: str, result: Registration) -> tuple[Any, ...]:
    return write_matrix, result.sequences[sequence].to_scan.inverse()


def _target_copy(role: str, result: Registration) -> tuple[Any, ...]:
    values = result.atlas.image.data if role == "image" else getattr(result.atlas, role)
    if role == "link":
        return write_field, values, SHAPE_GRID
    return write_image, values, *_place(result, "atlas")


def image_of(result: Registration, name: str) -> nib.Nifti1Image:
    """One of the result's images, before its values are rounded. The fields are no images."""
    outputs = _outputs_of(result)
    names = [n.removesuffix(".nii.gz") for n in outputs if re.fullmatch(r"(?!to_|from_).*\.nii\.gz", n)]
    if name not in names:
        raise InputError(f"This result has no image {name!r}. Choose from {', '.join(sorted(names))}.")
    return nifti_image(*outputs[f"{name}.nii.gz"](result)[1:4])


def _outputs_of(result: Registration) -> dict[str, _Output]:
    drawn = result.visit.drawn
    has = {
        "lesions": drawn,
        "lesions_in_scan": drawn and drawn.drawn_on != "scan",
        "wmh": result.hyperintensities,
        "segmentation": result.is_segmented,
    }
    return _outputs(result.plan, result.sequences, {name for name in has if has[name]})


def write_result(result: Registration, folder: Path, title: str = "", in_cohort: bool = False) -> None:
    """Into an empty folder. `title` names the scan in its report."""
    outputs = _outputs_of(result)
    watch = Stopwatch(seconds=dict(result.seconds))

    def write(name: str) -> None:
        writer, *content = outputs[name](result)
        writer(folder / name, *content)

    # Compressing and drawing are serial, so the files are made side by side. The report takes longest.
    with watch.stage("writing"):
        _ = result.labels, result.segmentation  # many need these
        report = partial(write_report, result, folder / "report.html", title, in_cohort)
        run_tasks([report, *(partial(write, name) for name in outputs)])
    summary = _summary(result, _layout(result.plan, (), outputs), watch.seconds)
    (folder / RESULT).write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")


def _summary(result: Registration, layout: dict[str, Any], seconds: dict[str, float]) -> dict[str, Any]:
    scan = result.scan
    libraries = {name: str(sys.modules[name].__version__) for name in _LIBRARIES if name in sys.modules}
    return {
        "format_version": FORMAT_VERSION,
        "method": result.method,
        "settings": result.settings,
        "quality": asdict(result.quality),
        "warnings": result.warnings,
        **layout,
        "scan": {
            "shape": scan.grid.shape,
            "spacing_mm": scan.grid.spacing_mm.round(4).tolist(),
            "slice_axis": scan.slice_axis,
            "thickness_mm": scan.thickness_mm,
            "skull_stripped": result.is_stripped,
        },
        "affine_scan_to_atlas": result.mapping.affine.tolist(),
        "volumes_ml": {label: ml and round(ml, 4) for label, ml in result.volumes_ml.items()},
        "brain_ml": None if result.brain_ml is None else round(result.brain_ml, 4),
        "intracranial_ml": None if result.intracranial_ml is None else round(result.intracranial_ml, 1),
        "ventricles_ml": result.ventricles_ml and round(result.ventricles_ml, 4),
        "contrast": result.contrasts.get("scan"),
        "wmh": _hyperintensities(result),
        "not_measured": result.not_measured,
        "lesions": _lesion_volumes(result),
        "lesions_drawn_on": result.visit.drawn and result.visit.drawn.drawn_on,
        "sequences": {
            name: {
                "shape": sequence.image.grid.shape,
                "affine": sequence.image.grid.affine.tolist(),
                "affine_to_scan": sequence.to_scan.affine.tolist(),
                "contrast": result.contrasts.get(name),
                "skull_stripped": views_of(result.atlas).is_stripped(
                    Scan(sequence.image.data, sequence.aligned_grid), result.start
                ),
            }
            for name, sequence in result.sequences.items()
        },
        "seconds": {stage: round(value, 3) for stage, value in seconds.items()},
        "versions": {"clinmorph": __version__, "python": platform.python_version(), **libraries},
        "weights_sha256": result.weight_hashes,
    }


def _hyperintensities(result: Registration) -> dict[str, Any] | None:
    found, rows = result.hyperintensities, result.wmh_lesions
    if found is None or rows is None:
        return None
    zones_ml = {zone: round(sum(row.volume_ml for row in rows if row.zone == zone), 4) for zone in ZONES}
    return {
        "volume_ml": round(found.volume_ml, 4),
        "count": len(rows),
        "zones_ml": zones_ml,
        "found_in": found.drawn_on,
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
