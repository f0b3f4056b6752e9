"""Interpolate sixteen uint8 channels at once, as one vector. It is several times as fast as `resample`."""

import numpy as np

from clinmorph.geometry.grid import Grid
from clinmorph.geometry.kernels import _BATCH, _find_cells, _found_cell, _lerp, lift_matrix
from clinmorph.geometry.mapping import Mapping
from clinmorph.runtime import lanes
from clinmorph.runtime.parallel import inline_kernel, kernel


def resample_channels(
    data: np.ndarray, source: Grid, target: Grid, mapping: Mapping | None, scale: float
) -> np.ndarray:
    """As `resample`, times `scale`, and with the channels first."""
    if data.shape != (*source.shape, lanes.WIDTH) or data.dtype != np.uint8:
        raise ValueError(f"Sixteen uint8 channels must fill {source.shape}, not {data.dtype} {data.shape}.")
    volume, to_voxel = np.require(data, requirements=["C", "W"]), lift_matrix(source.world_to_voxel)
    out = np.empty((lanes.WIDTH, int(np.prod(target.shape))), np.float32)
    (mapping or Mapping.identity()).visit(
        target, lambda points, rows: _sample(points, volume, to_voxel, np.float32(scale), out, rows.start)
    )
    return out.reshape(lanes.WIDTH, *target.shape)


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
        for channel in range(lanes.WIDTH):
            row = out[channel, start + first :]
            for n in range(len(batch)):
                row[n] = found[n, channel]


@inline_kernel
def _in_plane(flat: np.ndarray, at: int, step_y: int, step_z: int, wy: float, wz: float) -> float:
    near = _lerp(lanes.load_bytes(flat, at), lanes.load_bytes(flat, at + step_z), wz)
    far = _lerp(lanes.load_bytes(flat, at + step_y), lanes.load_bytes(flat, at + step_y + step_z), wz)
    return _lerp(near, far, wy)
