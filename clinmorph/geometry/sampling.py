"""Pull images and label maps from one grid onto another."""

import math

import numpy as np

from clinmorph.geometry import kernels, votes
from clinmorph.geometry.grid import Grid
from clinmorph.geometry.mapping import Mapping


def resample(
    data: np.ndarray, source: Grid, target: Grid, mapping: Mapping | None = None, *, fill: float = 0.0
) -> np.ndarray:
    """Interpolate `data` linearly at `target`'s voxels. `mapping` takes target points to source points.

    `data` may have one last axis of channels. The result is float32, and `fill` outside the source.
    """
    volume = _as_volume(data, source)
    to_voxel = kernels.lift_matrix(source.world_to_voxel)
    out = np.full((int(np.prod(target.shape)), volume.shape[3]), fill, np.float32)
    (mapping or Mapping.identity(source.ndim)).visit(
        target, lambda points, rows: kernels.sample_linear(points, volume, to_voxel, out[rows])
    )
    return out.reshape(target.shape + data.shape[source.ndim :])


def resample_labels(
    labels: np.ndarray, source: Grid, target: Grid, mapping: Mapping | None = None
) -> np.ndarray:
    """As `resample`, for integer ids: each voxel takes the label with the largest linear weight."""
    nothing = np.empty((0, 0, 0, 0), np.uint8)
    return resample_likeliest_labels(labels, nothing, nothing.ravel(), source, target, mapping)


def resample_likeliest_labels(
    labels: np.ndarray,
    probabilities: np.ndarray,
    class_of_id: np.ndarray,
    source: Grid,
    target: Grid,
    mapping: Mapping | None = None,
) -> np.ndarray:
    """As `resample_labels`, with the borders between classes placed by their uint8 probabilities."""
    _check_shape(labels.shape, source)
    if labels.dtype.kind not in "iub":
        raise ValueError(f"Labels are integers, not {labels.dtype}.")
    dtype = np.uint8 if labels.dtype in (np.uint8, np.bool_) else np.int64
    volume = np.require(labels, dtype, ["C", "W"]).reshape(kernels.lift_shape(source.shape))
    arguments = (
        volume,
        np.ascontiguousarray(probabilities),
        class_of_id,
        kernels.lift_matrix(source.world_to_voxel),
    )
    out = np.zeros(int(np.prod(target.shape)), dtype)
    (mapping or Mapping.identity(source.ndim)).visit(
        target, lambda points, rows: votes.sample_labels(points, *arguments, out[rows])
    )
    return out.reshape(target.shape).astype(labels.dtype, copy=False)


def sample_points(data: np.ndarray, source: Grid, points_mm: np.ndarray, *, fill: float = 0.0) -> np.ndarray:
    """Interpolate `data` linearly at world points of shape (..., ndim)."""
    volume = _as_volume(data, source)
    points = kernels.lift_vectors(points_mm, np.float64).reshape(-1, 3)
    out = np.full((len(points), volume.shape[3]), fill, np.float32)
    kernels.sample_linear(points, volume, kernels.lift_matrix(source.world_to_voxel), out)
    return out.reshape(points_mm.shape[:-1] + data.shape[source.ndim :])


def spread_sample(size: int, count: int) -> slice:
    """About `count` of a flattened image's `size` voxels, from all of its slices."""
    step = max(1, size // count)
    while math.gcd(step, size) > 1:  # a step that divides an axis's length skips whole slices
        step += 1
    return slice(None, None, step)


def _as_volume(data: np.ndarray, grid: Grid) -> np.ndarray:
    _check_shape(data.shape[: grid.ndim], grid)
    dtype = np.uint8 if data.dtype in (np.uint8, np.bool_) else np.float32
    return np.require(data, dtype, ["C", "W"]).reshape(*kernels.lift_shape(grid.shape), -1)


def _check_shape(shape: tuple[int, ...], grid: Grid) -> None:
    if shape != grid.shape:
        raise ValueError(f"An array of shape {shape} does not fit a grid of shape {grid.shape}.")
