"""`--method inspire`: the pyramid of levels, from two images to a mapping with its inverse."""

import numpy as np

from clinmorph.atlas import Target
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.methods.inspire.descent import Direction, Rules, descend
from clinmorph.methods.inspire.distance import build_tree
from clinmorph.methods.inspire.presets import PRESETS, Level, Preset, default_preset
from clinmorph.methods.inspire.sampling import make_source
from clinmorph.methods.inspire.spline import Spline, displacements_on, refit, zero_spline
from clinmorph.methods.options import Options
from clinmorph.segmentation import Segmentation
from clinmorph.solvers.contrast import equalise, match_contrast, normalise, standardise_locally
from clinmorph.solvers.pair import Pair, View, field_mapping, lift, make_pair

_LEAST_TRUST = 0.05  # two thick-sliced images must still pull where their slices miss each other
_FEWEST_POINTS = 256
_FEWEST_LEVEL_VOXELS_AN_AXIS = 8
_FIELD_SAMPLES_A_CELL = 8


def inspire(
    scan: Scan, target: Target, start: Mapping, found: Segmentation | None, options: Options
) -> Mapping:
    preset = PRESETS[options.preset] if options.preset else default_preset(target.grid.shape)
    return run_preset(scan, target, start, preset, options)


def run_preset(scan: Scan, target: Target, start: Mapping, preset: Preset, options: Options) -> Mapping:
    options.progress("inspire", 0.0)
    pair = make_pair(scan, target, start, preset.most_voxels)
    shape = lift(pair.scan.values, pair.grid.ndim).shape
    rng = np.random.default_rng(options.seed)
    work = sum(_work_an_iteration(level, pair.grid) * level.iterations for level in preset.levels)
    done = 0.0

    splines = [zero_spline(shape, (4, 4, 4))] * 2
    for level in preset.levels:
        counts = tuple(min(level.control_points, n + 3) for n in shape)
        splines = [refit(spline, shape, counts) for spline in splines]
        forward, reverse, rules = _prepare(pair, splines, level, preset)
        for iteration in range(level.iterations):
            share = min(1.0, 2 * (1 - iteration / level.iterations)) if preset.settles else 1.0
            descend(forward, reverse, rules._replace(step=rules.step * share), rng.random((2, 5)))
            done += _work_an_iteration(level, pair.grid)
            options.progress("inspire", min(done / work, 1.0))
        del forward, reverse  # the next level's trees would otherwise be built beside these
    there, back = (_as_mapping(spline, pair.grid) for spline in splines)
    return start.then(there.with_inverse(back))


def _work_an_iteration(level: Level, grid: Grid) -> float:
    return level.sampled / level.factor**grid.ndim


def _fuzzy_sets(pair: Pair, level: Level, preset: Preset, so_far: Spline) -> tuple[View, View, Grid]:
    """The level's two images: from 0 to 1, and alike where they show the same thing."""
    if preset.matches_contrast:
        scan, target = match_contrast(pair, _as_mapping(so_far, pair.grid), preset.clipped_percent)
    else:
        scan, target = pair.scan, pair.target
    factor = max(min(level.factor, min(pair.grid.shape) // _FEWEST_LEVEL_VOXELS_AN_AXIS), 1)
    (scan, grid), (target, _) = (view.coarser(pair.grid, factor, level.sigma) for view in (scan, target))
    if preset.matches_contrast:
        scan, target = (standardise_locally(view, level.window_voxels) for view in (scan, target))
    else:
        scan, target = (normalise(view, view.known, preset.clipped_percent) for view in (scan, target))
    if preset.equalises:
        scan, target = (equalise(view, view.known & pair.region_on(grid)) for view in (scan, target))
    return scan, target, grid


def _prepare(
    pair: Pair, splines: list[Spline], level: Level, preset: Preset
) -> tuple[Direction, Direction, Rules]:
    scan, target, grid = _fuzzy_sets(pair, level, preset, splines[0])
    ndim, region = grid.ndim, pair.region_on(grid)
    unit_voxels = min(preset.unit_mm / pair.grid.spacing_mm[0], 1.0)
    factor = round(grid.spacing_mm[0] / pair.grid.spacing_mm[0])
    point_count = max(round(level.sampled * region.size), _FEWEST_POINTS)
    forward, reverse = (
        Direction(
            spline,
            make_source(
                _filled(own), _relative(own, region) * region, grid, level.edge_sigma * unit_voxels / factor
            ),
            build_tree(lift(np.where(other.known, other.values, np.nan), ndim)),
            point_count,
            lift(_relative(other, region) + _LEAST_TRUST, ndim) if _is_sparse(other) else None,
        )
        for spline, own, other in ((splines[0], scan, target), (splines[1], target, scan))
    )
    x, y, z = (0.0, *pair.grid.to_voxel(grid.affine[:-1, -1]).round(6).tolist())[-3:]
    farthest = max(level.farthest * float(np.linalg.norm(grid.shape)), 2.0)
    rules = Rules(
        factor=float(factor),
        origin=(x, y, z),
        limits=(farthest, float(preset.exact_within * unit_voxels / factor), preset.slack),
        edge_share=preset.edge_share,
        consistency=float(preset.consistency / unit_voxels),
        step=float(min(level.step * unit_voxels, 0.5 / max(splines[0].cells_a_voxel))),
        momentum=level.momentum,
    )
    return forward, reverse, rules


def _filled(view: View) -> np.ndarray:
    """Unknown voxels at the usual value, or the border of the view would draw points as the sharpest edge."""
    return np.where(view.known, view.values, view.values.mean(where=view.known))


def _is_sparse(view: View) -> bool:
    return bool(view.confidence.sum() < 0.99 * np.count_nonzero(view.known))


def _relative(view: View, region: np.ndarray) -> np.ndarray:
    """The confidence with a mean of 1, so that sparse slices do not weaken the pull against consistency."""
    mean = view.confidence.sum(where=region) / max(np.count_nonzero(region & view.known), 1)
    return view.confidence / np.float32(max(mean, 1e-6))


def _as_mapping(spline: Spline, working: Grid) -> Mapping:
    """The spline as a field, sampled finely enough for linear interpolation."""
    stride = max(1.0, 1 / (_FIELD_SAMPLES_A_CELL * max(spline.cells_a_voxel)))
    shape = np.ceil(np.array(working.shape) / stride).astype(int) + 1
    grid = Grid.centred(shape.tolist(), working.spacing_mm * stride, working.centre_mm, working.directions)
    first = working.to_voxel(grid.affine[:-1, -1])
    positions = [np.zeros(1), *(at + stride * np.arange(n) for at, n in zip(first, shape, strict=True))][-3:]
    vectors = displacements_on(spline, positions)[..., -working.ndim :]
    return field_mapping(grid, vectors.reshape(*grid.shape, grid.ndim), working)
