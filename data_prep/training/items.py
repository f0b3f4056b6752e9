"""A cohort's scans as data items.

An item has `image` and `to_atlas`, the affine step's matrix. It may have `labels`, in Neuromorphometrics ids,
and `image_weights`.
"""

from pathlib import Path

import numpy as np

from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import OUTER_FLUID_IDS, tissue_classes
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping, Scan, resample_labels
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.grid import transform_points
from clinmorph.io import read_labels
from clinmorph.io.atomic import whole_file
from clinmorph.io.cohorts import Case
from clinmorph.methods.sparsevm.inputs import network_grid
from clinmorph.solvers.affine.search import align_affine
from data_prep.base import Changes
from data_prep.synthesis.label_maps import head_from_label_map
from data_prep.training.classes import classes_of
from data_prep.training.pool import CACHE_VERSION, fingerprint
from data_prep.volumes import as_volume

_A_VENTRICLE_ID = 51
_CROP_MARGIN_MM = 16.0


def cached_affine(case: Case, scan: Scan, cache: Path) -> np.ndarray:
    """The matrix from the scan's world to the atlas's, found once for each image."""
    path = cache / f"affine-{fingerprint([case.image], CACHE_VERSION, *case.choices.items())}.npy"
    if not path.is_file():
        try:
            matrix = align_affine(scan, load_atlas()).affine
        except RegistrationError as error:
            raise InputError(
                f"{case.image} cannot be aligned, so remove it from the cohort: {error}"
            ) from error
        with whole_file(path) as partial:
            np.save(partial, matrix)
    return np.load(path)


def scan_item(case: Case, spacing_mm: float, cache: Path) -> Changes:
    """The box about the brain, with voxels no finer than `spacing_mm`."""
    scan = case.read_scan()
    if scan.grid.ndim != 3:
        raise InputError(f"{case.image} is a 2D image, but training needs 3D brain scans.")
    to_atlas = cached_affine(case, scan, cache)
    labels, weights = _labels(case, scan), _weights(case, scan)
    box = _box_about_brain(scan.grid, to_atlas)
    data, grid = shrink(scan.data[box], scan.grid.cropped(box), spacing_mm)
    item: Changes = {"image": as_volume(data, grid), "to_atlas": to_atlas}
    if labels is not None:
        _check_labels(case, labels, scan.grid, to_atlas)
        item["labels"] = as_volume(resample_labels(labels, scan.grid, grid), grid)
    if weights is not None:
        item["image_weights"] = as_volume(shrink(weights[box], scan.grid.cropped(box), spacing_mm)[0], grid)
    return item


def label_map_item(case: Case, cache: Path) -> Changes:
    """A head whose file is a label map. It has `outer`, the shares of the tissues about the brain."""
    try:
        scan, labels, outer = head_from_label_map(*read_labels(case.image))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{case.image} is no whole-head label map: {error}.") from error
    to_atlas = cached_affine(case, scan, cache)
    box = _box_about_brain(scan.grid, to_atlas)
    volumes = {"image": scan.data[box], "labels": labels[box], "outer": outer[:, *box]}
    return {"to_atlas": to_atlas, **{key: as_volume(volumes[key], scan.grid.cropped(box)) for key in volumes}}


def _labels(case: Case, scan: Scan) -> np.ndarray | None:
    if (labels := case.read_labels(scan, any_grid=True)) is not None:
        # Other ids of the protocol, such as vessels, lie inside the skull as the outer fluid does.
        return np.where(tissue_classes(labels) > 0, labels, OUTER_FLUID_IDS[0] * (labels > 0)).astype(
            np.uint8
        )
    ventricles = case.read_mask("ventricles", scan, any_grid=True)
    return None if ventricles is None else (ventricles >= 0.5) * np.uint8(_A_VENTRICLE_ID)


def _weights(case: Case, scan: Scan) -> np.ndarray | None:
    confidence, lesions = (case.read_mask(kind, scan, any_grid=True) for kind in ("confidence", "lesions"))
    factors = [
        one
        for one in (scan.weights, confidence, None if lesions is None else lesions < 0.5)
        if one is not None
    ]
    return np.prod(factors, axis=0, dtype=np.float32) if factors else None


def _check_labels(case: Case, labels: np.ndarray, grid: Grid, to_atlas: np.ndarray) -> None:
    """Refuse labels of another protocol or another scan: they would teach wrong anatomy in silence."""
    atlas, coarse = load_atlas(), network_grid(3.0)
    ours = classes_of(resample_labels(atlas.labels, atlas.grid, coarse))
    theirs = classes_of(resample_labels(labels, grid, coarse, Mapping.from_affine(to_atlas).inverse()))
    overlaps = [
        ((ours == index) & (theirs == index)).sum() / min((ours == index).sum(), (theirs == index).sum())
        for index in np.intersect1d(ours, theirs)
        if index
    ]
    if not overlaps or np.median(overlaps) < 0.15:
        raise InputError(
            f"{case.files.get('labels') or case.files['ventricles']} does not match the anatomy of "
            f"{case.image.name}. Labels need the atlas's Neuromorphometrics ids; a plain ventricle mask "
            "goes in a `ventricles` column."
        )


def _box_about_brain(grid: Grid, to_atlas: np.ndarray) -> tuple[slice, ...]:
    corners = grid.to_voxel(transform_points(np.linalg.inv(to_atlas), NETWORK_GRID.corners_mm()))
    margin = _CROP_MARGIN_MM / grid.spacing_mm
    first = np.clip(corners.min(axis=0) - margin, 0, np.array(grid.shape) - 1).astype(int)
    last = np.maximum(corners.max(axis=0) + margin, first + 1).astype(int)
    return tuple(slice(a, b + 1) for a, b in zip(first, last, strict=True))
