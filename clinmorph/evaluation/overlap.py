"""Overlap and surface distance between a result and the truth, on the scan's own grid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from clinmorph.geometry import Grid


@dataclass(frozen=True)
class Overlap:
    """All are NaN if the truth lacks the structure. The distance is also NaN if the result lacks it."""

    dice: float = np.nan
    jaccard: float = np.nan
    hausdorff95_mm: float = np.nan


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """Dice of two masks; NaN if both are empty."""
    size = np.count_nonzero(first) + np.count_nonzero(second)
    return 2 * np.count_nonzero(first & second) / size if size else np.nan


def surface_points_mm(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """The centres of the mask's voxels that share a face with the outside."""
    return grid.to_world(np.argwhere(mask & ~ndimage.binary_erosion(mask)))


def hausdorff95_mm(first: np.ndarray, second: np.ndarray, grid: Grid) -> float:
    """The larger of the two directed 95th percentiles of the distance between surfaces, as in MONAI."""
    if not (first.any() and second.any()):
        return np.nan
    one, other = surface_points_mm(first, grid), surface_points_mm(second, grid)
    return max(float(np.percentile(KDTree(b).query(a)[0], 95)) for a, b in ((one, other), (other, one)))


def overlaps(
    found: np.ndarray,
    truth: np.ndarray,
    count: int,
    grid: Grid,
    acquired: np.ndarray | None = None,
    distances: bool = True,
) -> list[Overlap]:
    """Score structures 1 to `count` of two numbered maps, over the `acquired` voxels (default: all)."""
    if acquired is not None:
        found, truth = found * acquired, truth * acquired
    found_sizes, true_sizes, shared_sizes = (
        np.bincount(part.ravel(), minlength=count + 1) for part in (found, truth, truth[found == truth])
    )
    boxes = [ndimage.find_objects(part, count) for part in (found, truth)] if distances else []
    scores = []
    for number in range(1, count + 1):
        if true_sizes[number] == 0:
            scores.append(Overlap())
            continue
        shared, total = int(shared_sizes[number]), int(found_sizes[number] + true_sizes[number])
        distance_mm = np.nan
        if distances and found_sizes[number]:
            box = tuple(
                slice(min(a.start, b.start), max(a.stop, b.stop))
                for a, b in zip(boxes[0][number - 1], boxes[1][number - 1], strict=True)
            )
            distance_mm = hausdorff95_mm(found[box] == number, truth[box] == number, grid.cropped(box))
        scores.append(Overlap(2 * shared / total, shared / (total - shared), distance_mm))
    return scores


def mean_of_present(values: list[float]) -> float:
    """The mean of the values that are not missing; NaN, without a warning, if all are."""
    present = [value for value in values if not np.isnan(value)]
    return float(np.mean(present)) if present else np.nan
