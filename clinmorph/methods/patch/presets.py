"""The patch method's settings: the paper's, and a faster default."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scale:
    """One resolution, `factor` times coarser than the working grid. Sizes count its own voxels.

    `window_voxels` is the Gaussian over which local contrast is matched.
    """

    factor: float
    patch_voxels: int
    node_spacing: int
    repeats: int
    window_voxels: float = 4.0


@dataclass(frozen=True)
class Preset:
    """The scales, and what they share.

    Attributes:
        smoothness: lambda, the cost of one voxel between neighbours' displacements.
        states, node_share: how many shifts of a node, and which share of the nodes, are kept.
        temperature: divides the energy. Intensities run from 0 to 1.
        averages: whether a node moves by its mean shift, which is finer than a voxel, or by its likeliest.
        blur_nodes: the Gaussian, in node spacings, that smooths each round's shifts.
        most_voxels, widest_mm: limits on the working grid's size and on its spacing.
    """

    scales: tuple[Scale, ...]
    smoothness: float
    states: int
    node_share: float
    diagonals: bool
    sweeps: int
    most_voxels: int
    reach_voxels: int = 2
    temperature: float = 1.0
    averages: bool = False
    blur_nodes: float = 0.0
    widest_mm: float = float("inf")


PAPER = Preset(
    (Scale(8, 3, 3, 3), Scale(4, 5, 3, 3), Scale(2, 7, 3, 3), Scale(1, 9, 3, 3)),
    smoothness=0.1,
    states=50,
    node_share=0.5,
    diagonals=True,
    sweeps=4,
    most_voxels=8_000_000,
    widest_mm=1.0,
)
_ONLY_FOR_LARGE_PICTURES = tuple(Scale(factor, 5, 2, 3) for factor in (64, 32, 16, 8))
DEFAULT = Preset(
    (*_ONLY_FOR_LARGE_PICTURES, Scale(4, 3, 2, 3, 2.5), Scale(2, 5, 2, 3, 2.5), Scale(1, 7, 3, 3, 2.5)),
    smoothness=0.2,
    states=48,
    node_share=0.9,
    diagonals=False,
    sweeps=3,
    most_voxels=2_500_000,
    temperature=0.25,
    averages=True,
    blur_nodes=0.7,
)
PRESETS = {"paper": PAPER}
