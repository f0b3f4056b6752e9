"""Score atlas labels on a benchmark scan's own grid, which holds acquired slices alone."""

from dataclasses import dataclass

import numpy as np

from benchmarks.harness.datasets import BenchmarkCase
from clinmorph import Registration
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.atlas.structures import BRAIN_STRUCTURES, VENTRICLES, number_structures
from clinmorph.evaluation.overlap import mean_of_present, overlaps
from clinmorph.geometry import Mapping, Scan
from clinmorph.io import read_labels


@dataclass(frozen=True)
class Score:
    """Means over the structures that the truth holds."""

    dice: float
    hausdorff95_mm: float
    dice_by_structure: dict[str, float]


def numbered_pair(case: BenchmarkCase, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The result and the truth, with the scored structures numbered from 1."""
    truth, _ = read_labels(case.truth)
    if labels.shape != truth.shape:
        raise ValueError(f"Labels of shape {labels.shape} are not on {case.id}'s grid, {truth.shape}.")
    if case.ventricles_only:
        return number_structures(labels, VENTRICLES), (truth > 0).astype(np.int32)
    return number_structures(labels, BRAIN_STRUCTURES), number_structures(truth, BRAIN_STRUCTURES)


def score(case: BenchmarkCase, labels: np.ndarray, distances: bool = False) -> Score:
    """Ventricle Dice for a clinical case, else mean Dice over the 31 structures. Distances are slower."""
    names = VENTRICLES if case.ventricles_only else BRAIN_STRUCTURES
    _, grid = read_labels(case.truth)
    scores = overlaps(*numbered_pair(case, labels), len(names), grid, distances=distances)
    return Score(
        mean_of_present([one.dice for one in scores]),
        mean_of_present([one.hausdorff95_mm for one in scores]),
        {name: one.dice for name, one in zip(names, scores, strict=True)},
    )


def dice_of(case: BenchmarkCase, scan: Scan, mapping: Mapping) -> float:
    return score(case, load_atlas().labels_on(scan.grid, mapping)).dice


def ventricles_of(result: Registration) -> np.ndarray:
    return np.isin(np.asarray(result.labels), VENTRICLE_IDS)


def brain_distances_mm(result: Registration, other: Mapping) -> np.ndarray:
    """How far apart two mappings take points of a scan's brain."""
    assert result.labels is not None
    brain_mm = result.scan.grid.to_world(np.argwhere(result.labels)[::20])
    return np.linalg.norm(result.mapping(brain_mm) - other(brain_mm), axis=1)
