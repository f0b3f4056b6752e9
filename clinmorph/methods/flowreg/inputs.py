"""What FlowReg's networks see, in training and in use.

FlowReg compares intensities directly, and was published for FLAIR against a FLAIR atlas. Here a scan may
have another contrast than the atlas, and no skull. So intensities are mapped to the atlas's, and all that
lies more than about 8 mm from the atlas's brain is faded out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import gaussian_rows, shrink
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.intensity import black_level
from clinmorph.solvers.atlas_views import views_of

_BRIGHT_BRAIN = 0.7  # where the brain's 95th percentile goes
_BLUR_LEVELS = 6.0
_LEVEL_SMOOTHING = gaussian_rows(np.arange(256), 256, _BLUR_LEVELS).matrix


@dataclass(frozen=True, eq=False)
class FixedImage:
    """An atlas on a network's grid.

    Attributes:
        image: intensities from 0 to 1.
        region: the brain and 3 mm about it, where images are compared.
        window: 1 there, fading to 0 outside. It multiplies both inputs of a network.
    """

    grid: Grid
    image: np.ndarray
    region: np.ndarray
    window: np.ndarray

    def axial(self, slices: slice) -> "FixedImage":
        box = np.s_[:, :, slices]
        return FixedImage(self.grid.cropped(box), self.image[box], self.region[box], self.window[box])


def fixed_image(atlas: Atlas, shape: Sequence[int], spacing_mm: Sequence[float] | float) -> FixedImage:
    """The atlas on a RAS grid about the brain's centre."""
    return _fixed_image(atlas, tuple(shape), tuple(np.broadcast_to(spacing_mm, 3).tolist()))


def scaled_volume(
    scan: Scan, to_atlas: Mapping, grid: Grid, region: np.ndarray, detail_mm: float | None = None
) -> np.ndarray:
    """A scan on `grid`, from 0 to 1. The scale is set inside `region`, so the skull plays no part.

    It is smoothed for voxels of `detail_mm`, by default the grid's.
    """
    scan = scan.reoriented()
    data, small = shrink(scan.data - black_level(scan.data), scan.grid, detail_mm or grid.spacing_mm)
    image = resample(data, small, grid, to_atlas.inverse())
    values = image[region & (image > 0)]
    return np.clip(image * float(_BRIGHT_BRAIN / np.percentile(values, 95) if values.size else 0), 0, 1)


def contrast_table(levels: np.ndarray, atlas: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each of a scan's 256 levels, the atlas's intensity: `table[levels]` looks like the atlas.

    It is the atlas's weighted mean under each level, so it need not be monotonic. Misalignment flattens
    such a mean, so it is stretched back to the atlas's spread.
    """
    levels, atlas, weights = levels.ravel(), atlas.ravel(), weights.ravel().astype(np.float64)
    counts = np.bincount(levels, weights, 256)
    if not counts.any():
        return np.zeros(256, np.float32)
    smooth_counts = _LEVEL_SMOOTHING @ counts
    is_seen = smooth_counts > 1e-4 * smooth_counts.max()
    means = (_LEVEL_SMOOTHING @ np.bincount(levels, weights * atlas, 256))[is_seen] / smooth_counts[is_seen]
    table = np.interp(np.arange(256), np.flatnonzero(is_seen), means)
    mean = np.average(atlas, weights=weights)
    table -= np.average(table, weights=counts)
    variances = np.average((atlas - mean) ** 2, weights=weights), np.average(table**2, weights=counts)
    return np.clip(mean + table * np.sqrt(variances[0] / max(variances[1], 1e-6)), 0, 1).astype(np.float32)


def atlas_like(
    levels: np.ndarray, confidence: np.ndarray, fixed: FixedImage, slices: np.ndarray
) -> np.ndarray:
    """Some axial slices of an aligned scan, (slices, X, Y), as FlowReg-O's moving images."""
    some = np.s_[::3, ::3]  # plenty for 256 means, and this runs at every training step
    table = contrast_table(levels[some], fixed.image[some], confidence[some] * fixed.region[some])
    return np.moveaxis(table[levels[..., slices]] * fixed.window[..., slices], -1, 0)


def padded(slices: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Slices (..., X, Y) in the middle of larger ones."""
    extra = np.subtract(shape, slices.shape[-2:])
    widths = [(0, 0)] * (slices.ndim - 2) + [(n // 2, n - n // 2) for n in extra]
    return np.pad(slices, widths) if extra.any() else slices


def affine_in_world(parameters: np.ndarray, grid: Grid) -> np.ndarray:
    """FlowReg-A's 12 outputs as a matrix from atlas points to those of the rigidly aligned scan."""
    to_world = homogeneous(np.diag(grid.spacing_mm * grid.shape / 2), grid.centre_mm)
    matrix = np.eye(4)
    matrix[:3] += parameters.reshape(3, 4)
    return to_world @ matrix @ np.linalg.inv(to_world)


@lru_cache(maxsize=4)
def _fixed_image(atlas: Atlas, shape: tuple[int, ...], spacing_mm: tuple[float, ...]) -> FixedImage:
    grid = Grid.centred(shape, spacing_mm, NETWORK_GRID.centre_mm)
    nearness = resample(*views_of(atlas).nearness, grid)
    region = nearness > 0.25
    image = scaled_volume(atlas.image, Mapping.identity(), grid, region)
    return FixedImage(grid, image, region, np.clip((nearness - 0.015) / 0.08, 0, 1))
