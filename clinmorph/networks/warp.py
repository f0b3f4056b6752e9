"""Warp, resize and integrate dense 3D fields. All are differentiable and scriptable.

A field has shape (batch, 3, *space). Its components follow the array's axes, in voxels.
"""

import torch
from torch import Tensor
from torch.nn import functional


def sample(volume: Tensor, voxels: Tensor) -> Tensor:
    """Interpolate `volume` linearly at voxel coordinates of shape (batch, 3, A, B, C).

    The edge is held: zeros outside would corrupt the border of an integrated field.
    """
    # Coordinates stay float32: in bfloat16, 200 + 0.4 is 200.
    voxels = voxels.float()
    unit = [voxels[:, axis] * (2 / max(volume.shape[2 + axis] - 1, 1)) - 1 for axis in [2, 1, 0]]
    volume = volume.float().expand(voxels.shape[0], -1, -1, -1, -1)
    return functional.grid_sample(volume, torch.stack(unit, -1), padding_mode="border", align_corners=True)


def voxel_grid(like: Tensor) -> Tensor:
    """The coordinates of every voxel of `like`, shape (1, 3, *space)."""
    axes = [torch.arange(n, dtype=torch.float32, device=like.device) for n in like.shape[2:]]
    return torch.stack(torch.meshgrid(axes, indexing="ij"))[None]


def warp(volume: Tensor, field: Tensor) -> Tensor:
    """`volume` at x + field(x)."""
    return sample(volume, voxel_grid(field) + field)


def integrate(velocity: Tensor, steps: int) -> Tensor:
    """The displacement of a stationary velocity, by scaling and squaring. With 0 steps it is unchanged."""
    field = velocity.float() / 2.0**steps
    for _ in range(steps):
        field = field + warp(field, field)
    return field


def resize(volume: Tensor, shape: list[int]) -> Tensor:
    """Linear interpolation to another shape over the same field of view. Values are not rescaled."""
    # One matrix an axis: the gradient of `interpolate` is several times as slow on a CPU.
    for axis in [4, 3, 2]:
        old, new = volume.shape[axis], shape[axis - 2]
        if old == new:
            continue
        identity = torch.eye(old, dtype=volume.dtype, device=volume.device)[None]
        matrix = functional.interpolate(identity, size=[new], mode="linear", align_corners=False)[0]
        if axis == 4:
            volume = volume @ matrix
        else:
            volume = (matrix.T @ volume.flatten(axis + 1)).unflatten(-1, volume.shape[axis + 1 :])
    return volume


def jacobian_determinant(field: Tensor) -> Tensor:
    """The local volume ratio of x + field(x), shape (batch, *space). It is not positive where folded."""
    moved = voxel_grid(field) + field
    along = torch.gradient(moved, dim=[2, 3, 4])
    return (torch.linalg.cross(along[0], along[1], dim=1) * along[2]).sum(1)
