"""Where one image's header puts it, against another's."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.io.orientation import oriented
from clinmorph.io.raw import RawImage, spell_shape

_SAME_PLACE_VOXELS = 0.1


def laid_on(raw: RawImage, grid: Grid, letters: str | None, is_mask: bool) -> RawImage:
    """`raw` on the voxels of `grid`, if it was drawn on them, and else where it says that it lies."""
    if is_mask and raw.grid.ndim < grid.ndim and raw.affine is not None:
        with suppress(ValueError):  # a slice may have no thickness
            slab = replace(raw, data=raw.data[..., None], grid=Grid((*raw.grid.shape, 1), raw.affine))
            raw = _uncropped(slab, grid) or raw
    raw = oriented(raw, letters, grid)
    return (is_mask and not raw.sides_doubt and _uncropped(raw, grid)) or raw


def owner_of(raw: RawImage, grids: Mapping[str, Grid], letters: str | None, is_mask: bool) -> str | None:
    """The key of the first grid whose voxels an image has, or else of the first that a mask was cut from."""
    for may_be_cropped, (owner, grid) in itertools.product((False, is_mask), grids.items()):
        laid = laid_on(raw, grid, letters, may_be_cropped)
        if is_on(laid.grid, grid) and not (laid.sides_doubt and grid.ndim == 3):
            return owner
    return None


def _uncropped(raw: RawImage, grid: Grid) -> RawImage | None:
    """A mask that Slicer cut to its bounding box, with the zeros about it again."""
    if raw.grid.ndim != grid.ndim or has_shape_of(raw.grid, grid):
        return None
    own_ends = np.outer([0, 1], np.subtract(raw.grid.shape, 1))
    ends = np.rint(grid.to_voxel(raw.grid.to_world(own_ends))).astype(int)
    # A script that cuts an array and keeps its header leaves the first voxel where it was, wherever it cut.
    if not ends[0].any() or ends.min() < 0 or (ends >= grid.shape).any():
        return None
    box = tuple(slice(low, high + 1) for low, high in np.sort(ends, axis=0).T)
    if (inside := in_order_of(raw.data, raw.grid, grid.cropped(box))) is None:
        return None
    data = np.zeros(grid.shape, raw.data.dtype)
    data[box] = inside
    return replace(raw, data=data, grid=grid, header=None)


def in_order_of(data: np.ndarray, own: Grid, grid: Grid) -> np.ndarray | None:
    """`data` with its axes swapped and flipped to be those of `grid`, if its voxels are that grid's."""
    tolerance_mm = _SAME_PLACE_VOXELS * grid.spacing_mm.min()
    for order in itertools.permutations(range(grid.ndim)) if own.ndim == grid.ndim else ():
        swapped = Grid(tuple(own.shape[axis] for axis in order), own.affine[:, [*order, -1]])
        agreement = (swapped.directions * grid.directions).sum(axis=0)
        flips = tuple(slice(None, None, -1 if cosine < 0 else 1) for cosine in agreement)
        if swapped.cropped(flips).matches(grid, tolerance_mm):
            return data.transpose(order)[flips]
    return None


def is_on(own: Grid, grid: Grid) -> bool:
    """Whether both have the same voxels, in any order."""
    return in_order_of(np.broadcast_to(0, own.shape), own, grid) is not None


def has_shape_of(own: Grid, grid: Grid) -> bool:
    return sorted(own.shape) == sorted(grid.shape)


def apart_mm(first: Grid, second: Grid) -> float:
    """How far a corner of one field of view lies, at most, from the other's nearest corner."""
    distances_mm = np.linalg.norm(first.corners_mm()[:, None] - second.corners_mm(), axis=-1)
    return float(max(distances_mm.min(axis=0).max(), distances_mm.min(axis=1).max()))


def same_view(first: Grid, second: Grid) -> bool:
    """Whether both cover one box, as an image and its resampled copy do."""
    return bool(apart_mm(first, second) < 2 * max(first.spacing_mm.max(), second.spacing_mm.max()))


def overlaps(first: Grid, second: Grid) -> bool:
    return bool(first.contains(second.centre_mm) or second.contains(first.centre_mm))


def misplacement(own: Grid, grid: Grid, owner: str) -> str:
    """For an image with `grid`'s shape that is not on it."""
    return f"has the shape of {owner}, but their headers place them up to {apart_mm(own, grid):.2f} mm apart"


def off_grid(name: str, own: Grid, grid: Grid, owner: str) -> InputError:
    if has_shape_of(own, grid):
        return InputError(
            f"{name} is not on {owner}'s grid: it {misplacement(own, grid, owner)}. If it was drawn on those "
            f"voxels, it has lost its header: give it that of {owner}. If not, resample it to {owner} first."
        )
    return InputError(
        f"{name} is not on {owner}'s grid: it has {_describe(own)}, and {owner} has {_describe(grid)}. "
        f"Resample it to {owner} first."
    )


def _describe(grid: Grid) -> str:
    return f"{spell_shape(grid.shape)} voxels of {'x'.join(f'{size:.3g}' for size in grid.spacing_mm)} mm"
