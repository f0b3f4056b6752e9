"""The validation measures of FlowReg (Mocanu et al. 2021, section 2.2), in world units."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from clinmorph.evaluation.overlap import surface_points_mm
from clinmorph.geometry import Grid
from clinmorph.geometry.sampling import sample_points

INFORMATION_BINS, DISTRIBUTION_BINS = 32, 256
_HEAD_LEVEL = 0.1
_PLANE_PIXEL_MM, _PLANE_PIXELS = 2.0, 128
_SWEEP_DEGREES = np.arange(-10, 10.1, 0.5)


def unit_scaled(data: np.ndarray, seen: np.ndarray | None = None) -> np.ndarray:
    """The scale of every intensity measure: the 1st percentile of `seen` voxels is 0, the 99.5th is 1."""
    low, high = np.percentile(data if seen is None else data[seen], (1, 99.5))
    return ((data - low) / (high - low if high > low else 1)).clip(0, 1).astype(np.float32)


def surface_distance_mm(structure: np.ndarray, brain: np.ndarray, grid: Grid) -> float:
    """Equation 13: the mean distance from a structure's surface to the nearest point of the brain's."""
    if not (structure.any() and brain.any()):
        return np.nan
    # A brain mask may leave out the ventricles, whose walls are not the surface that is meant.
    outside = surface_points_mm(ndimage.binary_fill_holes(brain | structure), grid)
    return float(KDTree(outside).query(surface_points_mm(structure, grid))[0].mean())


def pixelwise_agreement(moved: np.ndarray, fixed: np.ndarray, weights: np.ndarray) -> float:
    """Equation 15, averaged over slices: the mean squared difference."""
    return float(np.average(np.square(moved - fixed, dtype=np.float64), weights=weights))


def mutual_information(moved: np.ndarray, fixed: np.ndarray, weights: np.ndarray) -> float:
    """Equation 17, in nats, of intensities from 0 to 1."""
    cells = _bins(moved, INFORMATION_BINS) * INFORMATION_BINS + _bins(fixed, INFORMATION_BINS)
    joint = np.bincount(cells, weights.ravel(), INFORMATION_BINS**2).reshape(INFORMATION_BINS, -1)
    if not joint.any():
        return np.nan
    joint = joint / joint.sum()
    independent, seen = np.outer(joint.sum(axis=1), joint.sum(axis=0)), joint > 0
    return float((joint[seen] * np.log(joint[seen] / independent[seen])).sum())


def correlation(moved: np.ndarray, fixed: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Equation 18: Pearson's r; NaN if an image is flat."""
    (first, shared), (_, second) = np.cov(
        moved.ravel(), fixed.ravel(), aweights=None if weights is None else weights.ravel(), ddof=0
    )
    return float(shared / np.sqrt(first * second)) if min(first, second) > 1e-20 else np.nan


def intensity_difference(moved: np.ndarray, fixed: np.ndarray, weights: np.ndarray) -> float:
    """The mean squared difference of two intensity distributions.

    Equation 19 as printed has no square, and so is always zero. The paper's text asks for one.
    """
    first, second = (
        np.bincount(_bins(image, DISTRIBUTION_BINS), weights.ravel(), DISTRIBUTION_BINS)
        for image in (moved, fixed)
    )
    return float(np.square(first / first.sum() - second / second.sum()).mean())


def head_angle_degrees(image: np.ndarray, grid: Grid) -> float:
    """How far the nose is turned to the patient's left, in the axial plane, for intensities from 0 to 1.

    The long axis of the upper half of the head is a first guess. Near it, the answer is the axis about which
    those slices are most like their mirror images.
    """
    head_mm = grid.to_world(np.argwhere(image > _HEAD_LEVEL))
    if len(head_mm) < 10:
        return np.nan
    heights_mm = np.zeros((1, 0))
    if grid.ndim == 3:
        heights_mm = np.percentile(head_mm[:, 2], (55, 65, 75, 85))[:, None]
        head_mm = head_mm[head_mm[:, 2] >= np.median(head_mm[:, 2])]
    right, forward = np.linalg.eigh(np.cov(head_mm[:, :2].T))[1][:, -1]
    guess_degrees = (np.degrees(np.arctan2(-right, forward)) + 90) % 180 - 90
    offsets_mm = Grid.centred((_PLANE_PIXELS, _PLANE_PIXELS), _PLANE_PIXEL_MM).points_mm()
    centre_mm = head_mm[:, :2].mean(axis=0)

    def symmetry(degrees: float) -> float:
        cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        points_mm = np.empty((len(heights_mm), _PLANE_PIXELS, _PLANE_PIXELS, grid.ndim))
        points_mm[..., :2] = centre_mm + offsets_mm @ np.array([[cosine, sine], [-sine, cosine]])
        points_mm[..., 2:] = heights_mm[:, None, None]
        planes = sample_points(image, grid, points_mm)
        return float(np.nan_to_num(correlation(planes, planes[:, ::-1])))

    return float(max(guess_degrees + _SWEEP_DEGREES, key=symmetry))


def _bins(image: np.ndarray, count: int) -> np.ndarray:
    return np.minimum((image.ravel() * count).astype(np.intp), count - 1)
