"""Labelled brains in a standard space, by clinmorph or by Greedy run straight to the template."""

import hashlib
import itertools
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.harness.runners import run_peer_in
from clinmorph.atlas.structures import BRAIN_STRUCTURES, number_structures
from clinmorph.geometry import Grid, Mapping, Scan, resample_labels
from clinmorph.geometry.sampling import spread_sample
from clinmorph.io import read_labels, read_scan, write_image
from clinmorph.io.atomic import whole_file

# Greedy's own smoothing and a small window: the main benchmark's settings are tuned for thick slices.
_GREEDY_SETTING = "deformable=-m NCC 2x2x2 -n 100x50x10"
_MARGIN_VOXELS = 4
_VOXELS_COMPARED, _POINTS_COMPARED = 1_000_000, 20_000


@dataclass(frozen=True)
class Normalised:
    """A brain's labels at a sample of the template's voxels, and where a sample of its points came from."""

    labels: np.ndarray
    origins_mm: np.ndarray


def cropped(template: Scan) -> Scan:
    """The box about its brain, which halves Greedy's time."""
    (box,) = ndimage.find_objects((template.data > 0).view(np.uint8))
    box = tuple(slice(max(part.start - _MARGIN_VOXELS, 0), part.stop + _MARGIN_VOXELS) for part in box)
    return Scan(template.data[box], template.grid.cropped(box))


def normalised(labels: tuple[np.ndarray, Grid], template: Scan, to_scan: Mapping) -> Normalised:
    moved = resample_labels(*labels, template.grid, to_scan).ravel()
    brain = np.argwhere(template.data > 0)
    points_mm = template.grid.to_world(brain[spread_sample(len(brain), _POINTS_COMPARED)])
    return Normalised(moved[spread_sample(moved.size, _VOXELS_COMPARED)], to_scan(points_mm))


def run_greedy(image: Path, template: Scan, threads: int) -> tuple[Mapping, float]:
    """From the template's points to the scan's, and the seconds of the search alone."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, scan in (("fixed", template), ("moving", read_scan(image))):
            write_image(Path(scratch, f"{name}.nii"), scan.data, scan.grid)
        return run_peer_in(Path(scratch), "greedy", [_GREEDY_SETTING], threads, sys.executable)[:2]


def by_greedy(image: Path, labels: Path, template: Scan, cache: Path, threads: int) -> Normalised:
    """It does not depend on clinmorph's weights or links, so it is kept until its settings change."""
    recipe = hashlib.sha256(_GREEDY_SETTING.encode() + template.data.tobytes()).hexdigest()[:10]
    path = cache / f"greedy-{recipe}" / f"{image.name.split('.')[0]}.npz"
    if not path.exists():
        found = normalised(read_labels(labels), template, run_greedy(image, template, threads)[0])
        with whole_file(path) as partial:
            np.savez_compressed(partial, labels=found.labels, origins_mm=found.origins_mm)
    with np.load(path) as stored:
        return Normalised(stored["labels"], stored["origins_mm"])


def agreement(brains: list[Normalised]) -> tuple[float, float]:
    """Mean Dice over every pair of brains: of the 31 structures, and of every label that both have."""
    structures = [number_structures(brain.labels, BRAIN_STRUCTURES) for brain in brains]
    return _pairwise_dice(structures), _pairwise_dice([brain.labels for brain in brains])


def _pairwise_dice(maps: list[np.ndarray]) -> float:
    counted = [(one, np.bincount(one, minlength=256)[1:]) for one in maps]
    means = []
    for (first, first_sizes), (second, second_sizes) in itertools.combinations(counted, 2):
        shared = np.bincount(first[first == second], minlength=256)[1:]
        in_both = (first_sizes > 0) & (second_sizes > 0)
        means.append(np.mean(2 * shared[in_both] / (first_sizes + second_sizes)[in_both]))
    return float(np.mean(means))
