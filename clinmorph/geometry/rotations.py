"""Rotation matrices."""

import numpy as np


def rotation_about(axis: int, radians: float) -> np.ndarray:
    """The right-handed turn about one of the three world axes."""
    a, b = (axis + 1) % 3, (axis + 2) % 3
    cos, sin = np.cos(radians), np.sin(radians)
    matrix = np.eye(3)
    matrix[np.ix_([a, b], [a, b])] = [[cos, -sin], [sin, cos]]
    return matrix


def nearest_rotation(linear: np.ndarray) -> np.ndarray:
    """A square matrix without its scales and shears."""
    left, _, right = np.linalg.svd(linear)
    return np.asarray(left @ right)
