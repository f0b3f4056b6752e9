"""Prepared samples: simulated, affinely aligned, on the network's grid. Internal.

Simulation is slower than a training step, so it is done once and cached. A sample holds uint8 volumes:
`image` and `confidence` (255 is 1), and `classes` (indices into `CLASSES`, or `UNKNOWN`).
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from monai.transforms import Compose, CopyItemsd

from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping, Scan, resample_labels
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.grid import transform_points
from clinmorph.io import read_labels, read_scan
from clinmorph.io.atomic import whole_file
from clinmorph.io.cohorts import Case
from clinmorph.methods.sparsevm.inputs import network_grid, network_input
from clinmorph.simulate import random_pose
from clinmorph.solvers.affine.search import align_affine
from data_prep.artefacts import RandArtefactsd
from data_prep.cohort import Cohort
from data_prep.patients import RandAnatomyd, RandContrastd, RandSkullStripd
from data_prep.slices import RandSparseSlicesd
from data_prep.volumes import as_labels, as_scan, as_volume

# Part of every cached file's name, so that a cache of another format is never read.
FORMAT_VERSION = 1

# The four ventricles are one class, as in cohorts that have only a ventricle mask.
CLASSES = tuple("ventricles" if "lateral" in name else name for name in TISSUES if "third" not in name)
VENTRICLES, UNKNOWN = CLASSES.index("ventricles"), 255
CLASS_OF_TISSUE = np.array(
    [CLASSES.index(name) if name in CLASSES else VENTRICLES for name in TISSUES], np.uint8
)

_A_VENTRICLE_ID = 51
_CROP_MARGIN_MM = 16.0

Sample = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Copy:
    """A simulated scan, and the same head before its contrast and slices changed, with its classes."""

    scan: Scan
    clean: Scan
    classes: np.ndarray | None
    to_atlas: np.ndarray
    seed: int

    def classes_on(self, grid: Grid, to_grid: Mapping) -> np.ndarray:
        if self.classes is None:
            return np.full(grid.shape, UNKNOWN, np.uint8)
        # Counted from 1, so that what lies out of view wraps round to UNKNOWN.
        return resample_labels(self.classes + 1, self.clean.grid, grid, to_grid.inverse()) - 1


def fingerprint(paths: Iterable[Path], *settings: Any) -> str:
    """A name that changes with the files' content, the settings and the cache's format."""
    digest = hashlib.sha256(json.dumps([FORMAT_VERSION, *settings]).encode())
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        for file in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:24]


def cached_affine(case: Case, scan: Scan, cache: Path) -> np.ndarray:
    """The matrix from the scan's world to the atlas's, found once for each image."""
    path = cache / f"affine-{fingerprint([case.image], *case.choices.items())}.npy"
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


def simulation(cohort: Cohort, has_labels: bool, training: bool) -> Compose:
    """What turns a scan into one of its copies. Held-out scans get no artefacts and no new anatomy."""
    synthesise = cohort.synthesise and has_labels
    steps: list[Any] = [CopyItemsd("image", names="clean")]
    if synthesise:
        steps = [RandAnatomyd("image", prob=0.8 * training), *steps, RandContrastd("image")]
    if cohort.slices == "paper":
        steps.append(RandSparseSlicesd("image"))
    elif cohort.slices == "clinical":
        slabs = RandSparseSlicesd(
            "image",
            prob=0.93 if training else 1.0,
            planes=("axial",) * 6 + ("coronal", "sagittal"),
            spacing_mm=(3.5, 8.0),
            thickness=(0.25, 1.0),
            coverage_mm=(125.0, 220.0),
            rotation_degrees=10.0,
            scaling=0.0,
        )
        steps.append(slabs)
    if training:
        steps.append(RandArtefactsd("image"))
    if synthesise:
        steps.append(RandSkullStripd("image"))
    return Compose(steps)


def simulated_copies(
    case: Case, cohort: Cohort, seeds: Iterable[int], training: bool, spacing_mm: float, cache: Path
) -> Iterator[Copy]:
    """One simulated copy of `case` for each seed, with voxels no finer than `spacing_mm`."""
    scan = case.read_scan()
    if scan.grid.ndim != 3:
        raise InputError(f"{case.image} is a 2D image, but training needs 3D brain scans.")
    to_atlas = cached_affine(case, scan, cache)
    labels, weights = _labels(case, scan), _weights(case, scan)
    if weights is not None:  # its mask belongs to these voxels, so they must stay where they are
        cohort = replace(cohort, slices="none", synthesise=False)

    box = _box_about_brain(scan.grid, to_atlas)
    data, grid = shrink(scan.data[box], scan.grid.cropped(box), spacing_mm)
    source = {"image": as_volume(data, grid)}
    if labels is not None:
        _check_labels(case, labels, scan.grid, to_atlas)
        source["labels"] = as_volume(resample_labels(labels, scan.grid, grid), grid)
    if weights is not None:
        weights = shrink(weights[box], scan.grid.cropped(box), spacing_mm)[0]

    transform = simulation(cohort, "labels" in case.files, training)
    for seed in seeds:
        copy = transform.set_random_state(seed)(source)
        classes = None if labels is None else _classes(as_labels(copy["labels"]))
        simulated = replace(as_scan(copy["image"]), weights=weights)
        yield Copy(simulated, as_scan(copy["clean"]), classes, to_atlas, seed)


def prepare_samples(
    case: Case, cohort: Cohort, seeds: Iterable[int], training: bool, spacing_mm: float, cache: Path
) -> Iterator[Sample]:
    """One sample of `case` for each seed."""
    grid = network_grid(spacing_mm)
    for copy in simulated_copies(case, cohort, seeds, training, spacing_mm, cache):
        # The affine step errs by a few millimetres on real clinical scans, and the network must absorb it.
        error = random_pose(np.random.default_rng(copy.seed), grid.centre_mm, 2.0, 0.035, 2.0)
        mapping = Mapping.from_affine(error @ copy.to_atlas if training else copy.to_atlas)
        image, confidence = network_input(copy.scan, mapping, spacing_mm)
        classes = copy.classes_on(grid, mapping)
        yield {"image": as_bytes(image), "confidence": as_bytes(confidence), "classes": classes}


def as_bytes(values: np.ndarray) -> np.ndarray:
    return np.rint(255 * np.clip(values, 0, 1)).astype(np.uint8)


def _classes(labels: np.ndarray) -> np.ndarray:
    return CLASS_OF_TISSUE[tissue_classes(labels)]


def _companion(path: Path, scan: Scan) -> np.ndarray:
    labels, grid = read_labels(path)
    return labels if grid.matches(scan.grid) else resample_labels(labels, grid, scan.grid)


def _labels(case: Case, scan: Scan) -> np.ndarray | None:
    if "labels" in case.files:
        labels = _companion(case.files["labels"], scan)
        return np.where(tissue_classes(labels) > 0, labels, 0).astype(np.uint8)
    if "ventricles" in case.files:
        return (_companion(case.files["ventricles"], scan) > 0) * np.uint8(_A_VENTRICLE_ID)
    return None


def _weights(case: Case, scan: Scan) -> np.ndarray | None:
    weights = scan.weights
    if "confidence" in case.files:
        weights = np.clip(read_scan(case.files["confidence"]).resample(scan.grid)[0], 0, 1)
    if "lesions" in case.files:
        healthy = (_companion(case.files["lesions"], scan) == 0).astype(np.float32)
        weights = healthy if weights is None else weights * healthy
    return weights


def _check_labels(case: Case, labels: np.ndarray, grid: Grid, to_atlas: np.ndarray) -> None:
    """Refuse labels of another protocol or another scan: they would teach wrong anatomy in silence."""
    atlas, coarse = load_atlas(), network_grid(3.0)
    assert atlas.labels is not None
    ours = _classes(resample_labels(atlas.labels, atlas.grid, coarse))
    theirs = _classes(resample_labels(labels, grid, coarse, Mapping.from_affine(to_atlas).inverse()))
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
