"""MONAI dictionary transforms for thick slices: simulate them, and mark where they were acquired."""

from collections.abc import Hashable, Sequence

import numpy as np
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.utils import ensure_tuple

from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.methods.sparsevm.inputs import network_grid, network_input
from clinmorph.simulate import PLANES, random_pose, simulate_scan
from data_prep.base import Changes, Item, Regridding, SeededRegridding, SeededTransform
from data_prep.volumes import as_array, as_labels, as_scan, as_volume, grid_of

__all__ = ["ConfidenceMaskd", "RandPartialStackd", "RandPoseErrord", "RandSparseSlicesd"]

_FEWEST_SLICES = 3


def checked_planes(planes: Sequence[str]) -> tuple[str, ...]:
    names = ensure_tuple(planes)
    if not names or not set(names) <= set(PLANES):
        raise ValueError(f"Planes are axial, coronal or sagittal, not {planes!r}.")
    return names


class RandSparseSlicesd(SeededRegridding):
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
        self.label_keys, self.planes = ensure_tuple(label_keys), checked_planes(planes)
        self.needs = self.label_keys
        self.spacing_mm, self.thickness, self.coverage_mm = spacing_mm, thickness, coverage_mm
        self.rotation_degrees, self.scaling, self.shift_mm = rotation_degrees, scaling, shift_mm
        self.motion = motion

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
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
                resample_labels(as_labels(sample[name]), grid_of(sample[name]), grid), grid, sample[name]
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


class RandPartialStackd(SeededRegridding):
    """Keep only the first or the last slices, a share `kept` of them. Other volumes on that grid follow."""

    def __init__(
        self, keys: KeysCollection, prob: float = 0.15, kept: tuple[float, float] = (0.5, 0.9)
    ) -> None:
        super().__init__(keys, prob)
        self.kept = kept

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        scan, box = as_scan(sample[key]), [slice(None)] * 3
        axis = int(np.abs(scan.grid.directions[2]).argmax()) if scan.slice_axis is None else scan.slice_axis
        count = max(round(scan.grid.shape[axis] * rng.uniform(*self.kept)), _FEWEST_SLICES)
        box[axis] = slice(count) if rng.random() < 0.5 else slice(-count, None)
        return {
            name: as_volume(as_array(volume)[:, *box], scan.grid.cropped(box), volume)
            for name, volume in sample.items()
            if isinstance(volume, MetaTensor) and volume.ndim == 4 and grid_of(volume).matches(scan.grid)
        }


class RandPoseErrord(SeededTransform):
    """Spoil a 4x4 scan-to-atlas matrix, as the affine step errs on real scans. The limits are an axis's."""

    def __init__(
        self,
        keys: KeysCollection = "to_atlas",
        prob: float = 1.0,
        rotation_degrees: float = 2.0,
        scaling: float = 0.035,
        shift_mm: float = 2.0,
    ) -> None:
        super().__init__(keys, prob)
        self.limits = rotation_degrees, scaling, shift_mm

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        return {key: random_pose(rng, NETWORK_GRID.centre_mm, *self.limits) @ np.asarray(sample[key])}


class ConfidenceMaskd(Regridding):
    """Interpolate scans to isotropic voxels, and add `<key>_confidence`: 1 on acquired slices, 0 between.

    The scan keeps its place in the world. `<key>_weights`, if there, multiplies the mask.

    Args:
        affine_key: the key of a 4x4 scan-to-atlas matrix. With it the voxels are those of the networks' grid
            about the atlas's brain, and the intensities run from 0 to 1, as the networks expect.
    """

    def __init__(
        self,
        keys: KeysCollection,
        spacing_mm: float = 1.0,
        allow_missing_keys: bool = False,
        affine_key: Hashable | None = None,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.spacing_mm, self.affine_key = float(spacing_mm), affine_key
        self.needs = () if affine_key is None else (affine_key,)

    def __call__(self, data: Item) -> Changes:
        sample, masks = dict(data), {}
        for key in self.key_iterator(dict(data)):
            scan = weighted_scan(data, key)
            if self.affine_key is None:
                grid = self._own_grid(scan.grid)
                image, masks[key] = scan.resample(grid)
            else:
                to_atlas, grid = np.asarray(data[self.affine_key]), network_grid(self.spacing_mm)
                image, masks[key] = network_input(scan, Mapping.from_affine(to_atlas), self.spacing_mm)
                grid = Grid(grid.shape, np.linalg.inv(to_atlas) @ grid.affine)
            sample[key] = as_volume(image, grid)
        sample = self.traced(data, sample)
        for key, mask in masks.items():
            sample[f"{key}_confidence"] = as_volume(mask, grid_of(sample[key]), sample[key])
        return sample

    def _own_grid(self, grid: Grid) -> Grid:
        """From the first voxel's centre, so that slices a whole number of voxels apart fall on voxels."""
        ratios = self.spacing_mm / grid.spacing_mm
        shape = np.floor((np.array(grid.shape) - 1) / ratios + 1e-3) + 1
        return Grid(tuple(shape), grid.affine @ np.diag([*ratios, 1]))


def weighted_scan(sample: Item, key: Hashable) -> Scan:
    """A key's scan, with the weights in `<key>_weights`, which may lie on another grid."""
    scan = as_scan(sample[key])
    if f"{key}_weights" not in sample:
        return scan
    weights = as_scan(sample[f"{key}_weights"])
    is_same = weights.grid.matches(scan.grid)
    return Scan(
        scan.data,
        scan.grid,
        weights=weights.data if is_same else resample(weights.data, weights.grid, scan.grid),
    )
