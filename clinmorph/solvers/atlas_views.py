"""Smoothed, masked and halved copies of a target, each made once."""

from functools import cached_property
from typing import Any, overload
from weakref import WeakKeyDictionary, proxy

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.atlas.model import DETAIL_FILE
from clinmorph.atlas.spaces import is_shipped_atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.channels import filter_channels
from clinmorph.geometry.filters import enlarge, gaussian_rows, shrink
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.intensity import foreground_scaled
from clinmorph.io import read_scan


class TargetViews:
    def __init__(self, target: Target) -> None:
        self.target: Any = proxy(target)
        self._images: dict[tuple[float, bool], tuple[np.ndarray, Grid]] = {}

    @cached_property
    def outline_mm(self) -> np.ndarray:
        """Points that enclose what is to be aligned."""
        return self.target.grid.corners_mm()

    def image(self, voxel_mm: float, stripped: bool) -> tuple[np.ndarray, Grid]:
        """The intensities at about this voxel size, without the skull if `stripped`."""
        if (voxel_mm, stripped) not in self._images:
            data, grid = self._source(voxel_mm, stripped)
            # Twice as fine as the scan's voxels but as blurred, so that interpolation adds no more.
            sigma_mm = 0.42 * np.sqrt(np.maximum(voxel_mm**2 - grid.spacing_mm**2, 0))
            data, grid = shrink(data, grid, voxel_mm / 2, sigma_mm)
            self._images[voxel_mm, stripped] = foreground_scaled(data), grid
        return self._images[voxel_mm, stripped]

    def is_stripped(self, scan: Scan, mapping: Mapping) -> bool:
        return False

    def _source(self, voxel_mm: float, stripped: bool) -> tuple[np.ndarray, Grid]:
        return self.target.image.data, self.target.grid


class AtlasViews(TargetViews):
    def __init__(self, atlas: Atlas) -> None:
        super().__init__(atlas)
        self._tissues = [(atlas.tissues, atlas.grid)]

    @cached_property
    def nearness(self) -> tuple[np.ndarray, Grid]:
        """The blurred brain mask: 0.5 at its surface, about 0.2 at 4 mm outside and 0.02 at 10 mm."""
        return shrink(self.target.brain, self.target.grid, 3.0, sigma_mm=5.0)

    @cached_property
    def outline_mm(self) -> np.ndarray:
        """The brain and a margin."""
        nearness, grid = self.nearness
        return grid.to_world(np.argwhere((nearness > 0.03) & (nearness < 0.06)))

    @cached_property
    def cranium_mm(self) -> np.ndarray:
        """Points that fill the brain and the fluid about it."""
        nearness, grid = self.nearness
        return grid.to_world(np.argwhere(nearness > 0.25))

    def tissues(self, voxel_mm: float) -> tuple[np.ndarray, Grid]:
        """The class probabilities, halved in size until they are near this voxel size."""
        halvings = max(0, round(float(np.log2(voxel_mm / self.target.grid.spacing_mm.min()))))
        while len(self._tissues) <= halvings:
            fine, grid = self._tissues[-1]
            half = Grid(tuple(n // 2 for n in grid.shape), grid.affine @ homogeneous(2 * np.eye(3), 0.5))
            pairs = [gaussian_rows(2 * np.arange(n // 2) + 0.5, n, 0) for n in grid.shape]
            self._tissues.append((filter_channels(fine, pairs), half))
        return self._tissues[halvings]

    def is_stripped(self, scan: Scan, mapping: Mapping) -> bool:
        """Whether the scan is blank where the atlas has its scalp."""
        image, grid = shrink(scan.data, scan.grid, 3.0)
        nearness = resample(*self.nearness, grid, mapping)
        scalp = foreground_scaled(image)[(nearness > 0.002) & (nearness < 0.05)]
        return len(scalp) == 0 or float(np.mean(scalp > 0.05)) < 0.3

    def _source(self, voxel_mm: float, stripped: bool) -> tuple[np.ndarray, Grid]:
        data, grid = self.target.image.data, self.target.grid
        data = data * self._brain_and_fluid if stripped else data
        if voxel_mm >= grid.spacing_mm.min() or not is_shipped_atlas(self.target):
            return data, grid
        detail = read_scan(DETAIL_FILE)
        return enlarge(data, grid, detail.grid) + detail.data, detail.grid

    @cached_property
    def _brain_and_fluid(self) -> np.ndarray:
        near = enlarge(*shrink(self.target.brain, self.target.grid, 3.0, sigma_mm=2.0), self.target.grid)
        near *= 4
        near -= 0.6
        return np.clip(near, 0, 1, out=near)


_views: WeakKeyDictionary[Target, TargetViews] = WeakKeyDictionary()


@overload
def views_of(target: Atlas) -> AtlasViews: ...
@overload
def views_of(target: Target) -> TargetViews: ...
def views_of(target: Target) -> TargetViews:
    if target not in _views:
        _views[target] = AtlasViews(target) if isinstance(target, Atlas) else TargetViews(target)
    return _views[target]
