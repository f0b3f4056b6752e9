"""A cohort's mean image and heat maps in atlas space, summed one scan at a time."""

import numpy as np

from clinmorph.geometry import Grid

# Too small to matter beside an acquired slice, but it fills the voxels that no slice passes through.
_WEIGHT_BETWEEN_SLICES = 1e-6


class Averages:
    """Confidence-weighted means by name. A map's mean is over the scans that have that map."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.coverage = np.zeros(grid.shape, np.float32)
        self._sums: dict[str, np.ndarray] = {}

    def add(self, maps: dict[str, np.ndarray], confidence: np.ndarray, in_view: np.ndarray) -> None:
        self.coverage += confidence
        weights = confidence + np.float32(_WEIGHT_BETWEEN_SLICES) * in_view
        for name, values in maps.items():
            if name not in self._sums:
                self._sums[name] = np.zeros((2, *self.grid.shape), np.float32)
            self._sums[name][0] += weights * values
            self._sums[name][1] += weights

    def means(self) -> dict[str, np.ndarray]:
        """0 where no scan reaches."""
        return {
            name: np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
            for name, (total, weight) in self._sums.items()
        }
