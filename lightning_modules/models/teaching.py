"""What the losses against a teacher's field share."""

import numpy as np
from torch import Tensor

from clinmorph.geometry import Grid
from clinmorph.geometry.filters import smooth

DEEP_IMPORTANCE = 3.0  # added to the weight of a voxel about the deep structures
_SOFTNESS_MM = 0.5


def about(membership: np.ndarray, grid: Grid) -> np.ndarray:
    """A mask of some structures and what lies near enough to be mistaken for them."""
    return smooth(membership, grid, 6.0) > 0.06


def soft_lengths_mm(errors_mm: Tensor) -> Tensor:
    """The lengths of vectors along axis 1, rounded off near zero, where the teacher is itself unsure."""
    return (errors_mm.square().sum(1, keepdim=True) + _SOFTNESS_MM**2).sqrt()
