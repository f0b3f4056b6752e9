"""How regular a deformation is."""

import numpy as np

from clinmorph.geometry import Grid, Mapping


def folding_and_spread(mapping: Mapping, grid: Grid, region: np.ndarray) -> tuple[float, float]:
    """The fraction of `region` that is folded, and the SD of the log Jacobian over the rest."""
    if not region.any() or min(grid.shape) < 2:
        return np.nan, np.nan
    determinant = mapping.jacobian(grid)[region].astype(np.float64)
    unfolded = determinant[determinant > 0]
    return 1 - len(unfolded) / len(determinant), float(np.log(unfolded).std()) if len(unfolded) else np.nan


def inverse_error_mm(mapping: Mapping, inverse: Mapping, grid: Grid, region: np.ndarray) -> float:
    """The mean distance by which the points of `region` miss their start, there and back."""
    points_mm = grid.to_world(np.argwhere(region))
    if not len(points_mm):
        return np.nan
    return float(np.linalg.norm(inverse(mapping(points_mm)) - points_mm, axis=1).mean())
