"""MONAI dictionary transforms for thick slices: simulate them, and mark where they were acquired."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from monai.config import KeysCollection
from monai.transforms import MapTransform, RandomizableTransform
from monai.utils import ensure_tuple

from clinmorph.geometry import Grid, Scan, resample, resample_labels
from clinmorph.simulate import PLANES, simulate_scan
from data_prep.volumes import as_labels, as_scan, as_volume, grid_of

__all__ = ["ConfidenceMaskd", "RandSparseSlicesd"]


class SeededTransform(RandomizableTransform, MapTransform):
    """Applies `change` with probability `prob`. Its generator follows `set_random_state`, as MONAI's do."""

    def __init__(self, keys: KeysCollection, prob: float, allow_missing_keys: bool = False) -> None:
        MapTransform.__init__(self, keys, allow_missing_keys)
        RandomizableTransform.__init__(self, prob)

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        sample = dict(data)
        self.randomize(None)
        seed = int(self.R.randint(2**31))
        if self._do_transform:
            # Each key draws the same numbers, so that images of one head stay aligned.
            for key in self.key_iterator(sample):
                sample.update(self.change(key, data, np.random.default_rng(seed)))
        return sample

    def change(
        self, key: Hashable, sample: Mapping[Hashable, Any], rng: np.random.Generator
    ) -> dict[Hashable, Any]:
        """The entries that replace those of `sample`."""
        raise NotImplementedError


class RandSparseSlicesd(SeededTransform):
    """Turn dense images into thick-slice scans. The defaults are the recipe of Lewis et al. 2020.

    The slices are tilted and the head stays where it is in the world, so other keys remain valid. A scan
    that already has thick slices loses whole slices instead, to come near the spacing drawn.

    Args:
        label_keys: label maps to take at the centre of each slice.
        planes: one is drawn from axial, coronal and sagittal. Repeat a name to favour it.
        spacing_mm: the range of the distance between slices.
        thickness: the range of the slab's share of that distance. Left out, slices are one voxel thin.
        coverage_mm: the range of the stack's length. Left out, it covers the image.
        rotation_degrees: see `clinmorph.simulate.simulate_scan`, also for the remaining options.
    """

    def __init__(
        self,
        keys: KeysCollection,
        label_keys: KeysCollection = (),
        prob: float = 1.0,
        planes: Sequence[str] = ("axial",),
        spacing_mm: tuple[float, float] = (7.0, 7.0),
        thickness: tuple[float, float] | None = None,
        coverage_mm: tuple[float, float] | None = None,
        rotation_degrees: float = 5.0,
        scaling: float = 0.03,
        shift_mm: float = 3.0,
        motion: float = 0.15,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, prob, allow_missing_keys)
        self.label_keys, self.planes = ensure_tuple(label_keys), ensure_tuple(planes)
        if not self.planes or not set(self.planes) <= set(PLANES):
            raise ValueError(f"Planes are axial, coronal or sagittal, not {planes!r}.")
        self.spacing_mm, self.thickness, self.coverage_mm = spacing_mm, thickness, coverage_mm
        self.rotation_degrees, self.scaling, self.shift_mm = rotation_degrees, scaling, shift_mm
        self.motion = motion

    def change(
        self, key: Hashable, sample: Mapping[Hashable, Any], rng: np.random.Generator
    ) -> dict[Hashable, Any]:
        scan, spacing_mm = as_scan(sample[key]), rng.uniform(*self.spacing_mm)
        box, step = [slice(None)] * 3, 1
        if scan.slice_axis is None or scan.grid.spacing_mm[scan.slice_axis] < 2.5:
            scan = self._acquire(scan, spacing_mm, rng)
        else:
            step = max(1, round(spacing_mm / scan.grid.spacing_mm[scan.slice_axis]))
        assert scan.slice_axis is not None
        count, spare = scan.grid.shape[scan.slice_axis], 0
        if self.coverage_mm is not None:
            spare = max(
                0, count - int(rng.uniform(*self.coverage_mm) / scan.grid.spacing_mm[scan.slice_axis])
            )
        before = round(spare * rng.uniform(0.35, 0.65))
        box[scan.slice_axis] = slice(before + int(rng.integers(step)), count - spare + before, step)
        grid = scan.grid.cropped(box)
        changed = {key: as_volume(scan.data[tuple(box)], grid)}
        for name in self.label_keys:
            changed[name] = as_volume(
                resample_labels(as_labels(sample[name]), grid_of(sample[name]), grid), grid
            )
        return changed

    def _acquire(self, dense: Scan, spacing_mm: float, rng: np.random.Generator) -> Scan:
        spacing_mm = max(spacing_mm, dense.grid.spacing_mm.max())
        simulation = simulate_scan(
            dense,
            rng,
            plane=self.planes[rng.integers(len(self.planes))],
            spacing_mm=spacing_mm,
            thickness_mm=None if self.thickness is None else spacing_mm * rng.uniform(*self.thickness),
            rotation_degrees=self.rotation_degrees,
            scaling=self.scaling,
            shift_mm=self.shift_mm,
            motion=self.motion,
        )
        scan = simulation.scan
        return Scan(scan.data, Grid(scan.grid.shape, simulation.pose @ scan.grid.affine), scan.slice_axis)


class ConfidenceMaskd(MapTransform):
    """Interpolate scans to isotropic voxels, and add `<key>_confidence`: 1 on acquired slices, 0 between."""

    def __init__(
        self, keys: KeysCollection, spacing_mm: float = 1.0, allow_missing_keys: bool = False
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.spacing_mm = spacing_mm

    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        sample = dict(data)
        for key in self.key_iterator(dict(data)):
            scan = as_scan(sample[key])
            # From the first voxel's centre, so that slices a whole number of voxels apart fall on voxels.
            ratios = self.spacing_mm / scan.grid.spacing_mm
            shape = np.floor((np.array(scan.grid.shape) - 1) / ratios + 1e-3) + 1
            grid = Grid(tuple(shape), scan.grid.affine @ np.diag([*ratios, 1]))
            sample[key] = as_volume(resample(scan.data, scan.grid, grid), grid)
            sample[f"{key}_confidence"] = as_volume(scan.confidence(grid), grid)
        return sample
