"""Smoothed, masked and halved copies of an atlas, each made once."""

from functools import cached_property
from weakref import WeakKeyDictionary, proxy

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import enlarge, shrink
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.intensity import foreground_scaled
from clinmorph.runtime.parallel import run_ranges
from clinmorph.solvers.refinement.kernels import halve_probabilities


class AtlasViews:
    def __init__(self, atlas: Atlas) -> None:
        self.atlas: Atlas = proxy(atlas)
        self._images: dict[tuple[float, bool], tuple[np.ndarray, Grid]] = {}
        self._tissues: list[tuple[np.ndarray, Grid]] = []

    @cached_property
    def nearness(self) -> tuple[np.ndarray, Grid]:
        """The blurred brain mask: 0.5 at its surface, about 0.2 at 4 mm outside and 0.02 at 10 mm."""
        assert self.atlas.brain is not None
        return shrink(self.atlas.brain, self.atlas.grid, 3.0, sigma_mm=5.0)

    @cached_property
    def outline_mm(self) -> np.ndarray:
        """Points that enclose what is to be aligned: the brain and a margin, or else the whole image."""
        if self.atlas.brain is None:
            return self.atlas.grid.corners_mm()
        nearness, grid = self.nearness
        return grid.to_world(np.argwhere((nearness > 0.03) & (nearness < 0.06)))

    def image(self, voxel_mm: float, stripped: bool) -> tuple[np.ndarray, Grid]:
        """The intensities at about this voxel size, without the skull if `stripped`."""
        if (voxel_mm, stripped) not in self._images:
            data = self.atlas.image.data * self._brain_and_fluid if stripped else self.atlas.image.data
            # Twice as fine as the scan's voxels but as blurred, so that interpolation adds no more.
            sigma_mm = 0.42 * np.sqrt(np.maximum(voxel_mm**2 - self.atlas.grid.spacing_mm**2, 0))
            data, grid = shrink(data, self.atlas.grid, voxel_mm / 2, sigma_mm)
            self._images[voxel_mm, stripped] = foreground_scaled(data), grid
        return self._images[voxel_mm, stripped]

    def tissues(self, voxel_mm: float) -> tuple[np.ndarray, Grid]:
        """The class probabilities, halved in size until they are near this voxel size."""
        assert self.atlas.tissues is not None
        self._tissues = self._tissues or [(self.atlas.tissues, self.atlas.grid)]
        halvings = max(0, round(float(np.log2(voxel_mm / self.atlas.grid.spacing_mm.min()))))
        while len(self._tissues) <= halvings:
            fine, grid = self._tissues[-1]
            half = Grid(tuple(n // 2 for n in grid.shape), grid.affine @ homogeneous(2 * np.eye(3), 0.5))
            coarse = np.empty((*half.shape, fine.shape[-1]), np.uint8)
            run_ranges(halve_probabilities, len(coarse), fine, coarse)
            self._tissues.append((coarse, half))
        return self._tissues[halvings]

    def is_stripped(self, scan: Scan, mapping: Mapping) -> bool:
        """Whether the scan is blank where the atlas has its scalp."""
        if self.atlas.brain is None:
            return False
        image, grid = shrink(scan.data, scan.grid, 3.0)
        nearness = resample(*self.nearness, grid, mapping)
        scalp = foreground_scaled(image)[(nearness > 0.002) & (nearness < 0.05)]
        return len(scalp) == 0 or float(np.mean(scalp > 0.05)) < 0.3

    @cached_property
    def _brain_and_fluid(self) -> np.ndarray:
        assert self.atlas.brain is not None
        near = enlarge(*shrink(self.atlas.brain, self.atlas.grid, 3.0, sigma_mm=2.0), self.atlas.grid)
        near *= 4
        near -= 0.6
        return np.clip(near, 0, 1, out=near)


_views: WeakKeyDictionary[Atlas, AtlasViews] = WeakKeyDictionary()


def views_of(atlas: Atlas) -> AtlasViews:
    if atlas not in _views:
        _views[atlas] = AtlasViews(atlas)
    return _views[atlas]
