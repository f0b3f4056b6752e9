"""Make a thick-slice scan from a dense one."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.geometry.filters import Banded
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.rotations import rotation_about

__all__ = ["Simulation", "motion_blur", "random_pose", "simulate_scan"]

# The world axis (RAS) that runs across each kind of slice.
PLANES = {"sagittal": 0, "coronal": 1, "axial": 2}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated scan. `pose` takes its world points to those of the dense image it was made from."""

    scan: Scan
    pose: np.ndarray

    def labels(self, labels: np.ndarray, grid: Grid) -> np.ndarray:
        """The dense image's labels at the centre of each simulated slice."""
        return resample_labels(labels, grid, self.scan.grid, Mapping.from_affine(self.pose))


def simulate_scan(
    dense: Scan,
    rng: np.random.Generator,
    *,
    plane: str = "axial",
    spacing_mm: float = 7.0,
    thickness_mm: float | None = None,
    rotation_degrees: float = 5.0,
    scaling: float = 0.03,
    shift_mm: float = 3.0,
    motion: float = 0.15,
) -> Simulation:
    """Move the head a little, acquire slices `spacing_mm` apart, and blur them by motion.

    The defaults are the recipe of Lewis et al. 2020: of a 1 mm image, one slice in seven is kept.

    Args:
        plane: axial, coronal or sagittal. The voxel axis nearest to it is thinned; the others stay.
        thickness_mm: each slice is the mean of a slab this thick. Left out, slices are one voxel thin.
        rotation_degrees: the largest turn about each axis; `scaling` and `shift_mm` are limits too.
        motion: the share of the signal that comes from a copy shifted 1-2 mm in plane.
    """
    if dense.grid.ndim != 3:
        raise InputError(f"Slices are simulated from a 3D image, not from one of shape {dense.grid.shape}.")
    if plane not in PLANES:
        raise InputError(f"The plane is axial, coronal or sagittal, not {plane!r}.")
    axis = int(np.abs(dense.grid.directions[PLANES[plane]]).argmax())
    voxel_mm = dense.grid.spacing_mm[axis]
    extent_mm = voxel_mm * (dense.grid.shape[axis] - 1)
    if not voxel_mm - 1e-3 <= spacing_mm <= extent_mm / 2:
        raise InputError(
            f"The slice spacing must be from {voxel_mm:.3g} to {extent_mm / 2:.3g} mm for this image, "
            f"not {spacing_mm:g}."
        )
    if thickness_mm is not None and not 0 < thickness_mm <= spacing_mm:
        raise InputError(f"Slices {spacing_mm:g} mm apart cannot be {thickness_mm:g} mm thick.")
    if not 0 <= motion <= 0.5:
        raise InputError(f"The share of motion is from 0 to 0.5, not {motion:g}.")

    step = spacing_mm / voxel_mm
    first = int(rng.integers(max(1, int(step))))
    count = int((dense.grid.shape[axis] - 1 - first) / step + 1e-6) + 1
    grid = _along(dense.grid, axis, first, step, count)
    pose = random_pose(rng, dense.grid.centre_mm, rotation_degrees, scaling, shift_mm)
    if thickness_mm is None:
        data = resample(dense.data, dense.grid, grid, Mapping.from_affine(pose))
    else:
        moved = resample(dense.data, dense.grid, dense.grid, Mapping.from_affine(pose))
        centres = first + step * np.arange(count)
        data = _slabs(centres, thickness_mm / voxel_mm, dense.grid.shape[axis]).along(moved, axis)

    direction = rng.normal(size=3) * (np.arange(3) != axis)
    motion_mm = rng.uniform(1, 2) * direction / np.linalg.norm(direction)
    scan = Scan(data, grid, slice_axis=axis, thickness_mm=thickness_mm)
    return Simulation(motion_blur(scan, motion_mm, motion) if motion else scan, pose)


def random_pose(
    rng: np.random.Generator, centre_mm: np.ndarray, rotation_degrees: float, scaling: float, shift_mm: float
) -> np.ndarray:
    """A 4x4 matrix that turns, scales and shifts about a centre, by up to the given amounts an axis."""
    linear = np.diag(1 + scaling * rng.uniform(-1, 1, 3))
    for axis, angle in enumerate(np.radians(rotation_degrees) * rng.uniform(-1, 1, 3)):
        # Left-handed about y: a seed must keep giving the pose that it gave.
        linear = rotation_about(axis, -angle if axis == 1 else angle) @ linear
    return homogeneous(linear, centre_mm - linear @ centre_mm + shift_mm * rng.uniform(-1, 1, 3))


def motion_blur(scan: Scan, shift_mm: ArrayLike, share: float) -> Scan:
    """Mix the scan, in k-space, with a copy shifted along its voxel axes. `share` is the copy's weight."""
    shift_voxels = np.asarray(shift_mm) / scan.grid.spacing_mm
    axes = [int(axis) for axis in np.flatnonzero(shift_voxels)]
    if not axes:
        return scan
    frequencies = np.meshgrid(*(np.fft.fftfreq(n) for n in scan.grid.shape), indexing="ij", sparse=True)
    ramp = np.exp(-2j * np.pi * sum(frequencies[axis] * shift_voxels[axis] for axis in axes))
    spectrum = np.fft.fftn(scan.data, axes=axes) * (1 - share + share * ramp).astype(np.complex64)
    # A shift by part of a voxel rings, and a magnitude image has nothing below its floor.
    return replace(scan, data=np.maximum(np.fft.ifftn(spectrum, axes=axes).real, scan.data.min()))


def _along(grid: Grid, axis: int, first: float, step: float, count: int) -> Grid:
    is_axis = np.arange(3) == axis
    to_parent = homogeneous(np.diag(np.where(is_axis, step, 1.0)), first * is_axis)
    return Grid(tuple(np.where(is_axis, count, grid.shape)), grid.affine @ to_parent)


def _slabs(centres: np.ndarray, thickness_voxels: float, length: int) -> Banded:
    """Rows that weight each voxel by how much of it lies inside a slab."""
    offsets = np.arange(length) - centres[:, None]
    half = max(thickness_voxels, 1) / 2
    overlap = np.maximum(np.minimum(offsets + 0.5, half) - np.maximum(offsets - 0.5, -half), 0)
    return Banded(overlap / overlap.sum(axis=1, keepdims=True))
