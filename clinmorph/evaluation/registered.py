"""One result, loaded: ours from its files, or another tool's by applying its transforms."""

from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from clinmorph.atlas import Atlas, Target, load_atlas
from clinmorph.atlas.model import SHIPPED_FOLDER, read_tissues
from clinmorph.errors import InputError
from clinmorph.evaluation.flowreg_measures import mutual_information, unit_scaled
from clinmorph.evaluation.other_tools import Transforms, read_transforms
from clinmorph.evaluation.sources import Source
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.io import Input, read_labels
from clinmorph.io.images import read_image
from clinmorph.io.transforms import read_field
from clinmorph.plan import read_target
from clinmorph.results.folder import read_result
from clinmorph.runtime.input_warnings import ignore

_CLEARLY_MORE, _LEAST_INFORMATION = 1.25, 0.05  # mutual information, the second in nats


@dataclass(frozen=True)
class Registered:
    """`labels` and `wmh` lie on `scan_grid`; the images lie on the atlas's."""

    atlas: Target
    status: str
    scan_grid: Grid
    transforms: Transforms
    labels: np.ndarray | None
    scan_in_atlas: np.ndarray
    confidence: np.ndarray
    lesions_in_atlas: np.ndarray | None = None
    wmh: np.ndarray | None = None


def load_registered(source: Source, scan: Scan | None, atlas: Target) -> Registered:
    if source.folder is None:
        assert scan is not None
        transforms = read_transforms(source.transforms, scan.grid, atlas.grid)
        mapping = transforms.mapping
        if mapping.is_affine:
            _refuse_backwards(source, scan, atlas, mapping)
        labels = None if atlas.labels is None else atlas.labels_on(scan.grid, mapping)
        return Registered(
            atlas, "ok", scan.grid, transforms, labels, *scan.resample(atlas.grid, mapping.inverse())
        )

    folder = source.folder  # its images repeat the headers of inputs, whose warnings are in result.json
    scan_in_atlas, atlas_grid = read_image(folder / "scan_in_atlas.nii.gz", warn=ignore)
    if not atlas_grid.matches(atlas.grid):
        raise InputError(f"{folder} was registered to another atlas. Name that one with --atlas.")
    if atlas.labels is None:
        labels, (_, scan_grid) = None, read_image(folder / "atlas_in_scan.nii.gz", warn=ignore)
    else:
        labels, scan_grid = read_labels(folder / "labels.nii.gz", warn=ignore)
    result, lesions = read_result(folder), folder / "lesions_in_atlas.nii.gz"
    return Registered(
        atlas,
        result["quality"]["status"],
        scan_grid,
        Transforms(read_field(folder / "to_scan.nii.gz"), read_field(folder / "to_atlas.nii.gz")),
        labels,
        scan_in_atlas,
        read_image(folder / "confidence.nii.gz", warn=ignore)[0],
        read_image(lesions, warn=ignore)[0] > 0.5 if lesions.name in result["files"] else None,
        read_labels(folder / "wmh.nii.gz", warn=ignore)[0] > 0 if result["wmh"] else None,
    )


def atlas_of(folder: Path, otherwise: Target | None = None) -> Target:
    """The atlas, or the image of `--to`, that a result holds. One of format 1 only names it."""
    result = read_result(folder)
    files, shipped = result["atlas"], load_atlas()
    is_shipped = {role: _is_shipped(files[role]) for role in ("image", "labels")}
    if all(is_shipped.values()):
        return shipped
    image = shipped.image_path if is_shipped["image"] else files["image"]
    if not image or not Path(image).exists():
        if otherwise:
            return otherwise
        raise InputError(f"{folder} was registered to {image or 'an image in memory'}, which is not there.")

    def as_input(role: str, path: str | Path) -> Input:
        choices = {} if Path(path).parent == folder else result["settings"]  # a copy is the chosen image
        option = f"a new registration's {role}_{{}}"
        return Input(path, choices.get(f"{role}_series"), choices.get(f"{role}_volume"), option)

    target = read_target(as_input("to", image), files["labels"] and as_input("labels", files["labels"]))
    if not files["tissues"] or target.labels is None:
        return target
    names = {int(label): name for label, name in files["label_names"].items()}
    return Atlas(target.image, target.labels, names, tissues=read_tissues(Path(files["tissues"])))


def is_same_target(first: Target, second: Target) -> bool:
    return first is second or (
        first.grid.matches(second.grid)
        and np.array_equal(first.image.data, second.image.data)
        and np.array_equal(first.labels, second.labels)  # type: ignore[arg-type]
    )


def _is_shipped(recorded: str | None) -> bool:
    """By this installation or another, perhaps on Windows."""
    return PureWindowsPath(recorded or "").parts[-4:-1] == SHIPPED_FOLDER.parts[-3:]


def _refuse_backwards(source: Source, scan: Scan, atlas: Target, mapping: Mapping) -> None:
    """A matrix has no grid to show which image was fixed, so the images have to."""
    coarse = atlas.grid.with_spacing(2 * atlas.grid.spacing_mm.max())
    fixed, data = unit_scaled(resample(atlas.image.data, atlas.grid, coarse)), unit_scaled(scan.data)
    as_named, reverse = (
        mutual_information(resample(data, scan.grid, coarse, to_scan), fixed, np.ones(coarse.shape))
        for to_scan in (mapping.inverse(), mapping)
    )
    if reverse > _CLEARLY_MORE * as_named + _LEAST_INFORMATION:
        role, path = next(iter(source.transforms.items()))
        other = "to_scan" if role == "to_atlas" else "to_atlas"
        raise InputError(f"{path} aligns the images far better in reverse. Name it {other}, not {role}.")
