"""Pull an image onto a 3D grid that is much finer than the mapping's detail, such as a 1 mm template's."""

import numpy as np

from clinmorph.geometry.grid import Grid, homogeneous
from clinmorph.geometry.kernels import _cell, _is_inside, _value_in
from clinmorph.geometry.mapping import Mapping
from clinmorph.runtime.parallel import kernel, run_ranges


def resample_finely(data: np.ndarray, source: Grid, target: Grid, mapping: Mapping) -> np.ndarray:
    """As `resample`, but only every second voxel is mapped, and the others lie between those.

    The result is in a NIfTI file's memory order.
    """
    shape, to_world = target.shape[::-1], target.affine[:, [2, 1, 0, 3]]
    lattice = Grid(tuple(n // 2 + 1 for n in shape), to_world @ homogeneous(2 * np.eye(3), 0))
    voxels = np.empty((*lattice.shape, 3), np.float32)
    mapping.then(Mapping.from_affine(source.world_to_voxel)).visit(
        lattice, lambda points, rows: np.copyto(voxels.reshape(-1, 3)[rows], points, "same_kind")
    )
    volume, out = np.require(data, np.float32, ["C", "W"])[..., None], np.zeros(shape, np.float32)
    run_ranges(_sample_between, len(out), voxels.reshape(*lattice.shape[:2], -1), volume, out)
    return out.T


@kernel
def _sample_between(start: int, stop: int, voxels: np.ndarray, volume: np.ndarray, out: np.ndarray) -> None:
    flat, row = volume.reshape(-1), np.empty(voxels.shape[2], np.float32)
    for i in range(start, stop):
        near, far = voxels[i // 2], voxels[(i + 1) // 2]
        for j in range(out.shape[1]):
            a, b, c, d = near[j // 2], near[(j + 1) // 2], far[j // 2], far[(j + 1) // 2]
            for n in range(len(row)):
                row[n] = (a[n] + b[n] + c[n] + d[n]) * np.float32(1 / 8)
            for k in range(out.shape[2]):
                low, high = row[3 * (k // 2) :], row[3 * ((k + 1) // 2) :]
                x, y, z = low[0] + high[0], low[1] + high[1], low[2] + high[2]
                if _is_inside(volume.shape, x, y, z):
                    out[i, j, k] = _value_in(flat, _cell(volume.shape, x, y, z), 0)
