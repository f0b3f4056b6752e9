"""A scan as the pose searches see it."""

import numpy as np

from clinmorph.geometry import Scan
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.intensity import foreground_scaled
from clinmorph.geometry.kernels import lift_vectors
from clinmorph.solvers.affine.poses import Volume
from clinmorph.solvers.affine.target import BRIGHTEST, Level, Scales


class Pyramid:
    """One scan at the scale of each of a target's levels, made when first asked for."""

    def __init__(self, scan: Scan, target: Scales) -> None:
        self._target = target
        spacing_mm = 0.7 * target.fine.spacing_mm
        image, self.grid = shrink(scan.data, scan.grid, spacing_mm)
        self._image = np.minimum(foreground_scaled(image), BRIGHTEST)
        self._weights = None if scan.weights is None else shrink(scan.weights, scan.grid, spacing_mm)[0]
        self._volumes: dict[float, Volume] = {}

    def at(self, level: Level) -> Volume:
        if level.spacing_mm not in self._volumes:
            sizes_mm = 0.5 * level.spacing_mm, (0.0 if level is self._target.fine else 0.4) * level.spacing_mm
            image, grid = shrink(self._image, self.grid, *sizes_mm)
            weights = np.ones_like(image)
            if self._weights is not None:
                weights = shrink(self._weights, self.grid, *sizes_mm)[0]
                weights = np.minimum(weights / np.float32(max(np.percentile(weights, 90), 1e-6)), 1)
            self._volumes[level.spacing_mm] = Volume(image, weights, grid)
        return self._volumes[level.spacing_mm]

    def foreground_mm(self) -> np.ndarray:
        """Points that fill the head, of shape (N, 3)."""
        image, grid = shrink(self._image, self.grid, self._target.coarse.spacing_mm)
        return lift_vectors(grid.to_world(np.argwhere(image >= min(0.35, image.max()))), np.float64)
