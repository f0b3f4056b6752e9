"""Refine a mapping on the scan's acquired voxels.

The atlas is sampled where the scan has data, so nothing is interpolated between slices. A cubic
B-spline is fitted by Adam, coarse to fine, to SLCC and, where given, to tissue probabilities.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.atlas.labels import TISSUES
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.channels import filter_channels
from clinmorph.geometry.filters import filter_axes, shrink, shrinking
from clinmorph.geometry.intensity import foreground_scaled
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.solvers.atlas_views import views_of
from clinmorph.solvers.refinement.kernels import CLASS_COUNT, adam_step
from clinmorph.solvers.refinement.objective import CompiledObjective, IntensityTerm, Problem, TissueTerm
from clinmorph.solvers.refinement.unfolding import unfolded
from clinmorph.solvers.spline import Spline

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_BRIGHTEST = 3.0
_LEAST_LESION = 0.05
# What a lesion is known not to be. The background holds the sulci too, which a lesion may well hide.
_FLUID = np.array([0.3 if name == "background" else "ventricle" in name for name in TISSUES], np.float32)
# Two stacks of parallel slices can interleave, so that no voxel is acquired in both.
_WEIGHT_BETWEEN_TARGET_SLICES = 0.25


@dataclass(frozen=True)
class Level:
    """One scale of the fit. `intensity`, `tissue` and `smoothness` weight the three terms.

    With `alternate`, each step sees one of the problem's two `halves`, and momentum joins them.
    """

    knot_spacing_mm: float
    voxel_mm: float
    steps: int
    step_mm: float
    smoothness: float
    window_mm: float = 9.0
    intensity: float = 1.0
    tissue: float = 0.0
    alternate: bool = False


@dataclass(frozen=True)
class Tissues:
    """A scan's class probabilities: uint8 of shape (*grid.shape, 16), on a grid along the scan's axes.

    Attributes:
        lesions: each voxel's share of lesion, 0 to 1. A lesion matches any tissue but fluid, and its
            intensities count for nothing.
        trust_in_lesions: how much the probabilities count there, where they are a guess.
    """

    probabilities: np.ndarray
    grid: Grid
    emphasis: tuple[float, ...] = (1.0,) * CLASS_COUNT
    lesions: np.ndarray | None = None
    trust_in_lesions: float = 0.0


INTENSITY_LEVELS = (
    Level(knot_spacing_mm=16, voxel_mm=4.0, steps=30, step_mm=1.5, smoothness=0.3, window_mm=20),
    Level(knot_spacing_mm=8, voxel_mm=2.5, steps=30, step_mm=1.0, smoothness=0.3, window_mm=12),
    Level(knot_spacing_mm=4, voxel_mm=1.5, steps=30, step_mm=0.6, smoothness=0.3, window_mm=8),
)


def refine(
    scan: Scan,
    atlas: Target,
    start: Mapping,
    *,
    levels: Sequence[Level] | None = None,
    tissues: Tissues | None = None,
    device: str = "cpu",
    progress: Progress = no_progress,
) -> Mapping:
    """Improve `start`, a mapping from scan points to atlas points."""
    if scan.grid.ndim != 3:
        raise InputError("Refinement needs 3D images. For 2D, use --method inspire or --method patch.")
    if levels is None:
        # The coarsest spline could not hold the detail of a start that is already deformed.
        levels = INTENSITY_LEVELS if start.is_affine else INTENSITY_LEVELS[1:]
    affine = Mapping.from_affine(start.affine)
    scan = working_part(scan, atlas, affine)
    stripped = views_of(atlas).is_stripped(scan, affine)
    spline = _spline_of(start.then(affine.inverse()), scan.grid, levels[0].knot_spacing_mm)
    for number, level in enumerate(levels):
        progress("refinement", number / len(levels))
        if number:
            spline = spline.refitted(scan.grid, level.knot_spacing_mm)
        problem = make_problem(scan, atlas, affine, spline, level, tissues, stripped)
        parts = problem.halves() if level.alternate else [problem]
        _descend([_objective(part, device) for part in parts], spline.coefficients, level)
    return unfolded(*spline.field(scan.grid)).then(affine)


def working_part(scan: Scan, atlas: Target, affine: Mapping) -> Scan:
    """The box of the scan that holds the atlas's brain, with its axes in the atlas's order."""
    scan = scan.reoriented(np.linalg.inv(affine.affine[:3, :3]))
    outline = scan.grid.to_voxel(affine.inverse()(views_of(atlas).outline_mm))
    first = np.clip(np.floor(outline.min(axis=0)), 0, scan.grid.shape).astype(int)
    stop = np.clip(np.ceil(outline.max(axis=0)) + 1, 0, scan.grid.shape).astype(int)
    if (stop <= first).any():
        raise RegistrationError("The scan and the atlas do not overlap after the affine step.")
    box = tuple(map(slice, first, stop))
    weights = None if scan.weights is None else scan.weights[box]
    return replace(scan, data=scan.data[box], grid=scan.grid.cropped(box), weights=weights)


def make_problem(
    scan: Scan,
    atlas: Target,
    affine: Mapping,
    spline: Spline,
    level: Level,
    tissues: Tissues | None,
    stripped: bool,
) -> Problem:
    image, grid = shrink(scan.data, scan.grid, level.voxel_mm)
    weights = _confidence(scan, atlas, affine, grid, level)
    in_region = np.ones(grid.shape, bool)
    if isinstance(atlas, Atlas):
        nearness = resample(*views_of(atlas).nearness, grid, affine)
        weights *= nearness > 0.005
        in_region = nearness > 0.1
    shares = weights * in_region
    total = max(float(shares.sum()), 1.0)
    shares /= total
    lesions = np.zeros(grid.shape, np.float32)
    if tissues is not None and tissues.lesions is not None:
        lesions = _on(grid, tissues.lesions, tissues.grid)
        lesions = lesions * (lesions > _LEAST_LESION)

    def placement(atlas_grid: Grid) -> np.ndarray:
        to_voxel = (atlas_grid.world_to_voxel @ affine.affine)[:3]
        return np.hstack([to_voxel @ grid.affine, to_voxel[:, :3] @ grid.directions]).astype(np.float32)

    intensity, terms = None, []
    if level.intensity:
        atlas_image, atlas_grid = views_of(atlas).image(level.voxel_mm, stripped)
        # Only trusted voxels set the scale, so that what a mask hides has no effect at all.
        image = np.minimum(foreground_scaled(image, weights > 0), _BRIGHTEST)
        radii = np.maximum(np.rint((level.window_mm / grid.spacing_mm - 1) / 2), 1).astype(np.int64)
        healthy = 1 - lesions
        intensity = IntensityTerm(
            image,
            atlas_image,
            placement(atlas_grid),
            weights * healthy,
            level.intensity * shares * healthy,
            radii,
        )
    if tissues is not None and level.tissue and isinstance(atlas, Atlas):
        atlas_tissues, atlas_grid = views_of(atlas).tissues(level.voxel_mm)
        emphasis = np.array(tissues.emphasis, np.float32)
        found = _on(grid, tissues.probabilities, tissues.grid)
        found = found if found.dtype == np.uint8 else (found + 0.5).astype(np.uint8)
        trusted = level.tissue * shares * (1 - (1 - tissues.trust_in_lesions) * lesions)
        terms.append(TissueTerm(found, atlas_tissues, placement(atlas_grid), trusted, emphasis))
        if lesions.any():
            # Not weighted by the scan's confidence, which a user's mask sets to 0 just there.
            in_lesions, nothing = level.tissue / total * lesions * in_region, np.zeros(found.shape, np.uint8)
            terms.append(
                TissueTerm(nothing, atlas_tissues, placement(atlas_grid), in_lesions, emphasis * _FLUID)
            )
    region_mm3 = max(int(in_region.sum()), 1) * grid.voxel_volume_mm3
    knot_share = spline.knots.voxel_volume_mm3 / region_mm3
    return Problem(
        spline.bases(grid),
        spline.knots.spacing_mm,
        knot_share,
        float(level.smoothness),
        intensity,
        tuple(terms),
    )


def _confidence(scan: Scan, atlas: Target, affine: Mapping, grid: Grid, level: Level) -> np.ndarray:
    """The product of both images' masks, on the working grid."""
    weights = resample(np.ones((1, 1, 1), np.uint8), _one_voxel(atlas.grid), grid, affine)
    if atlas.image.slice_axis is not None or atlas.image.weights is not None:
        weights *= np.maximum(atlas.image.confidence(grid, affine), _WEIGHT_BETWEEN_TARGET_SLICES)
    if scan.weights is not None:
        weights *= shrink(scan.weights, scan.grid, level.voxel_mm)[0]
    return weights


def _one_voxel(grid: Grid) -> Grid:
    return Grid.centred((1, 1, 1), grid.spacing_mm * grid.shape, grid.centre_mm, grid.directions)


def _on(grid: Grid, values: np.ndarray, own: Grid) -> np.ndarray:
    if own.matches(grid):
        return values
    filters, smooth_grid = shrinking(own, grid.spacing_mm)
    values = (filter_channels if values.ndim == 4 else filter_axes)(values, filters)
    return values if smooth_grid.matches(grid) else resample(values, smooth_grid, grid)


def _spline_of(deformation: Mapping, box: Grid, knot_spacing_mm: float) -> Spline:
    grid = box.with_spacing(knot_spacing_mm / 2)
    vectors_mm = deformation.displacement_mm(grid) @ np.linalg.inv(box.directions).T
    return Spline.fitted(box, knot_spacing_mm, grid, vectors_mm)


def _objective(problem: Problem, device: str) -> Objective:
    if device == "cpu":
        return CompiledObjective(problem)
    from clinmorph.solvers.refinement.torch_objective import TorchObjective

    return TorchObjective(problem, device)


def _descend(objectives: Sequence[Objective], coefficients: np.ndarray, level: Level) -> None:
    values = coefficients.reshape(-1, 3)
    moments = np.zeros((len(values), 4), np.float32)
    floor = 0.0
    for step in range(level.steps):
        gradient = objectives[step % len(objectives)](coefficients)[1].reshape(-1, 3)
        # Without a floor, Adam moves knots that see only noise as fast as any other.
        floor = floor or 0.5 * float(np.sqrt(3 * np.square(gradient).mean())) + 1e-12
        step_mm = level.step_mm * min(1.0, 2 * (1 - step / level.steps))
        adam_step(values, gradient, moments, step + 1, step_mm, floor)
