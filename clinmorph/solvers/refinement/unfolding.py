"""Take the folds out of a displacement field. The fit's penalty makes them rare, but cannot forbid them."""

import numpy as np

from clinmorph.geometry import Grid, Mapping

# Above 0, so that the field does not fold between its voxels either.
LEAST_VOLUME_RATIO = 0.02
_ROUNDS, _SWEEPS = 40, 4
_SHRINKING = 0.9


def unfolded(grid: Grid, vectors_mm: np.ndarray) -> Mapping:
    """The field's mapping, relaxed in and about each fold. The rest is left exactly as it is."""
    while True:
        mapping = Mapping.from_displacement(grid, vectors_mm)
        if min(grid.shape) < 2:
            return mapping
        folds = np.flatnonzero(mapping.jacobian(grid) < LEAST_VOLUME_RATIO)
        if not len(folds):
            return mapping
        vectors_mm = vectors_mm.copy()
        if not _relaxed(grid, vectors_mm.reshape(-1, 3), folds):
            vectors_mm *= _SHRINKING  # a field that is small enough has no fold, so this ends


def _relaxed(grid: Grid, vectors_mm: np.ndarray, folds: np.ndarray) -> bool:
    """Move vectors towards their neighbours' mean, ever more widely, and say whether the folds are gone."""
    for attempt in range(_ROUNDS):
        patch = folds
        for _ in range(1 + attempt // 4):
            patch = np.union1d(patch, _neighbours(grid, patch))
        around = _neighbours(grid, patch)
        for _ in range(_SWEEPS):
            vectors_mm[patch] += 0.6 * (vectors_mm[around].mean(axis=(0, 1)) - vectors_mm[patch])
        touched = np.union1d(patch, around)
        folds = touched[_volume_ratios(grid, vectors_mm, touched) < 1.5 * LEAST_VOLUME_RATIO]
        if not len(folds):
            return True
    return False


def _neighbours(grid: Grid, voxels: np.ndarray) -> np.ndarray:
    """Flat indices (3, 2, N): the voxel before and after along each axis, or the voxel itself at a face."""
    places, (_, rows, columns) = np.unravel_index(voxels, grid.shape), grid.shape
    return np.array(
        [
            (voxels - stride * (place > 0), voxels + stride * (place < count - 1))
            for place, count, stride in zip(places, grid.shape, (rows * columns, columns, 1), strict=True)
        ]
    )


def _volume_ratios(grid: Grid, vectors_mm: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    before, after = np.moveaxis(_neighbours(grid, voxels), 1, 0)
    steps = (before != voxels).astype(np.float32) + (after != voxels)
    slopes = ((vectors_mm[after] - vectors_mm[before]) / steps[..., None]).transpose(1, 2, 0)
    return np.asarray(np.linalg.det(grid.affine[:3, :3] + slopes) / np.linalg.det(grid.affine))
