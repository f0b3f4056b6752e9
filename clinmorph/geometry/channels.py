"""Sixteen uint8 channels at once, as one vector. That is several times as fast as one by one."""

from collections.abc import Sequence

import numpy as np

from clinmorph.geometry.filters import Banded
from clinmorph.geometry.grid import Grid
from clinmorph.geometry.kernels import _BATCH, _find_cells, _found_cell, _lerp, lift_matrix
from clinmorph.geometry.mapping import Mapping
from clinmorph.runtime import lanes
from clinmorph.runtime.parallel import inline_kernel, kernel, run_ranges


def resample_channels(
    data: np.ndarray, source: Grid, target: Grid, mapping: Mapping | None, scale: float
) -> np.ndarray:
    """As `resample`, times `scale`, and with the channels first."""
    volume, to_voxel = _checked(data, source.shape), lift_matrix(source.world_to_voxel)
    out = np.empty((lanes.WIDTH, int(np.prod(target.shape))), np.float32)
    (mapping or Mapping.identity()).visit(
        target, lambda points, rows: _sample(points, volume, to_voxel, np.float32(scale), out, rows.start)
    )
    return out.reshape(lanes.WIDTH, *target.shape)


def filter_channels(data: np.ndarray, filters: Sequence[Banded | None]) -> np.ndarray:
    """As `filter_axes`, and rounded to uint8 again."""
    bands = [band or Banded(np.eye(n)) for band, n in zip(filters, data.shape, strict=False)]
    volume = _checked(data, tuple(band.matrix.shape[1] for band in bands))
    out = np.empty((*(len(band.matrix) for band in bands), lanes.WIDTH), np.uint8)
    run_ranges(_filter, len(out), volume, tuple((band.matrix, band.first, band.stop) for band in bands), out)
    return out


def _checked(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if data.shape != (*shape, lanes.WIDTH) or data.dtype != np.uint8:
        raise ValueError(f"Sixteen uint8 channels must fill {shape}, not {data.dtype} {data.shape}.")
    return np.require(data, requirements=["C", "W"])


@kernel
def _filter(start: int, stop: int, volume: np.ndarray, bands: tuple, out: np.ndarray) -> None:
    (x_weights, x_first, x_stop), (y_weights, y_first, y_stop), (z_weights, z_first, z_stop) = bands
    _, ny, nz, width = volume.shape
    line, sums = np.empty(nz * width, np.float32), np.empty(width, np.float32)
    for i in range(start, stop):
        for j in range(out.shape[1]):
            for at in range(0, nz * width, width):
                total = lanes.tile((0.0,))
                for x in range(x_first[i], x_stop[i]):
                    for y in range(y_first[j], y_stop[j]):
                        values = lanes.load_bytes(volume, (x * ny + y) * nz * width + at)
                        total = total + x_weights[i, np.uint64(x)] * y_weights[j, np.uint64(y)] * values
                lanes.store(line, at, total)
            for k in range(out.shape[2]):
                total = lanes.tile((0.5,))
                for z in range(z_first[k], z_stop[k]):
                    total = total + z_weights[k, np.uint64(z)] * lanes.load(line, z * width)
                lanes.store(sums, 0, total)
                for channel in range(lanes.WIDTH):
                    out[i, j, k, channel] = sums[channel]


@kernel
def _sample(
    points: np.ndarray, volume: np.ndarray, to_voxel: np.ndarray, scale: float, out: np.ndarray, start: int
) -> None:
    flat, found = volume.reshape(-1), np.empty((_BATCH, lanes.WIDTH), np.float32)
    offsets, weights = np.empty((5, _BATCH), np.int64), np.empty((3, _BATCH), np.float32)
    for first in range(0, len(points), _BATCH):
        batch = points[first : first + _BATCH]
        _find_cells(batch, to_voxel, volume.shape, offsets, weights)
        for n in range(len(batch)):
            values = lanes.tile((0.0,))
            if offsets[4, n]:
                at, step_x, step_y, step_z, wx, wy, wz = _found_cell(offsets, weights, n)
                near = _in_plane(flat, at, step_y, step_z, wy, wz)
                values = scale * _lerp(near, _in_plane(flat, at + step_x, step_y, step_z, wy, wz), wx)
            lanes.store(found, n * lanes.WIDTH, values)
        for channel in range(len(out)):  # a constant count would be unrolled, and take seconds to compile
            row = out[channel, start + first :]
            for n in range(len(batch)):
                row[n] = found[n, channel]


@inline_kernel
def _in_plane(flat: np.ndarray, at: int, step_y: int, step_z: int, wy: float, wz: float) -> float:
    near = _lerp(lanes.load_bytes(flat, at), lanes.load_bytes(flat, at + step_z), wz)
    far = _lerp(lanes.load_bytes(flat, at + step_y), lanes.load_bytes(flat, at + step_y + step_z), wz)
    return _lerp(near, far, wy)
