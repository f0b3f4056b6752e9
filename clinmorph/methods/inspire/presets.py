"""INSPIRE's settings: the paper's two tables, and a faster default."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Level:
    """One stage of the pyramid.

    Attributes:
        factor, sigma: how much the images are subsampled, and smoothed (in voxels) before that.
        control_points: along each axis.
        sampled: the share of the level's voxels that an iteration looks at.
        farthest: d_max, as a share of the image's diagonal.
        edge_sigma: the scale of the gradients that draw points to edges.
        window_voxels: the Gaussian, in the level's voxels, over which local contrast is matched.
    """

    factor: int
    sigma: float
    control_points: int
    iterations: int
    sampled: float
    farthest: float
    step: float
    momentum: float
    edge_sigma: float
    window_voxels: float = 4.0


@dataclass(frozen=True)
class Preset:
    """A pyramid, and what its levels share.

    Attributes:
        consistency: lambda, the weight of the inverse-consistency term.
        clipped_percent: the share of intensities clipped at either end.
        matches_contrast: whether the two images may differ in contrast and shading.
        equalises: whether histograms are flattened.
        unit_mm: the longest that the unit of steps and edge scales gets. The unit is otherwise a voxel.
        most_voxels: larger images are registered at a lower resolution.
        settles: whether the step falls during each level, which removes the sampling noise.
        edge_share, exact_within, slack: the paper's m, d_t and beta.
    """

    levels: tuple[Level, ...]
    consistency: float
    clipped_percent: float
    matches_contrast: bool
    most_voxels: int
    equalises: bool = False
    unit_mm: float = float("inf")
    settles: bool = False
    edge_share: float = 0.5
    exact_within: float = 20.0
    slack: float = 1.2


PRESETS = {
    "retina": Preset(
        (
            Level(4, 5, 10, 3000, 0.004, 0.2, 20, 0.9, 1),
            Level(2, 3, 24, 2000, 0.004, 0.2, 12, 0.25, 2),
            Level(2, 1, 48, 1000, 0.004, 0.1, 8, 0.25, 3),
            Level(1, 0, 64, 250, 0.004, 0.1, 3, 0.25, 5),
            Level(1, 0, 80, 250, 0.004, 0.1, 3, 0.25, 5),
            Level(1, 0, 128, 250, 0.004, 0.1, 3, 0.25, 5),
        ),
        consistency=0.005,
        clipped_percent=0.025,
        matches_contrast=False,
        most_voxels=20_000_000,
    ),
    "brain": Preset(
        (
            Level(1, 0, 9, 1000, 0.005, 0.2, 3, 0.9, 2),
            Level(1, 0, 14, 1000, 0.005, 0.2, 3, 0.9, 2),
            Level(1, 0, 24, 1000, 0.005, 0.1, 2, 0.3, 2),
            Level(1, 0, 48, 750, 0.01, 0.05, 1, 0.3, 2),
            Level(1, 0, 64, 300, 0.02, 0.025, 1, 0.3, 2),
            Level(1, 0, 80, 100, 0.02, 0.025, 1, 0.3, 2),
        ),
        consistency=0.01,
        clipped_percent=0.1,
        matches_contrast=True,
        most_voxels=12_000_000,
        equalises=True,
        unit_mm=1.0,
    ),
}

DEFAULT_3D = Preset(
    (
        Level(2, 1, 10, 100, 0.02, 0.05, 4, 0.7, 1.5),
        Level(2, 1, 18, 100, 0.04, 0.04, 4, 0.5, 1.5),
        # Nothing but consistency smooths the splines, so more freedom or more steps start to fit noise.
        Level(1, 0, 32, 60, 0.015, 0.015, 3, 0.5, 1.5),
    ),
    consistency=0.05,
    clipped_percent=0.1,
    matches_contrast=True,
    most_voxels=2_500_000,
    settles=True,
)
_BRAIN_VOXELS_ACROSS = 130
_MOST_PIXELS = 16_000_000
_PIXELS_A_CELL = 8


def default_preset(shape: tuple[int, ...]) -> Preset:
    """The default pyramid, fitted to a target of this shape."""
    return _picture_preset(shape) if len(shape) == 2 else _volume_preset(shape)


def _volume_preset(shape: tuple[int, ...]) -> Preset:
    """A small volume keeps a brain's spacing of control points, and can afford more samples."""
    size = min(max(shape) / _BRAIN_VOXELS_ACROSS, 1)
    levels = (
        replace(
            level,
            control_points=3 + math.ceil((level.control_points - 3) * size),
            sampled=level.sampled / size,
        )
        for level in DEFAULT_3D.levels
    )
    return replace(DEFAULT_3D, levels=tuple(levels))


def _picture_preset(shape: tuple[int, ...]) -> Preset:
    shrinkage = min(math.sqrt(_MOST_PIXELS / math.prod(shape)), 1)
    longest, pixels = max(shape) * shrinkage, math.prod(shape) * shrinkage**2
    levels = []
    for across, control_points, iterations in (
        (256, 8, 400),
        (512, 14, 500),
        (1024, 24, 500),
        (2048, 48, 300),
        (4096, 96, 150),
    ):
        factor = max(round(longest / across), 1)
        control_points = min(control_points, int(longest / _PIXELS_A_CELL) + 4)
        sampled = min((1500 + 3 * control_points**2) * factor**2 / pixels, 0.1)
        step = min(3 * factor, longest / control_points / 4)
        levels.append(
            Level(factor, 0.6 * factor, control_points, iterations, sampled, 0.1, step, 0.7, 2 * factor, 12)
        )
    return replace(DEFAULT_3D, levels=tuple(levels), consistency=0.01, most_voxels=_MOST_PIXELS)
