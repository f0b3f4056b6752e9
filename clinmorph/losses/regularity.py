"""How smooth a displacement field is."""

import torch
from torch import Tensor


def smoothness(field_mm: Tensor, spacing_mm: float = 1.0) -> Tensor:
    """The mean squared gradient (Lewis et al. 2020, eq. 2) of a field of shape (batch, ndim, *space).

    The mean runs over voxels, components and axes, so one weight serves every grid.
    """
    # Forward differences: central ones score a slice-to-slice zigzag as perfectly smooth.
    axes = [axis for axis in range(2, field_mm.ndim) if field_mm.shape[axis] > 1]
    squares = [field_mm.diff(dim=axis).square().mean() for axis in axes]
    return torch.stack(squares).sum() / ((field_mm.ndim - 2) * spacing_mm**2)
