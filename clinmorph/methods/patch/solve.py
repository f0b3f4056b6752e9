"""`--method patch`: rounds of discrete shifts, from coarse scales to fine ones."""

from dataclasses import replace

import numpy as np

from clinmorph.atlas import Target
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.geometry.filters import smooth
from clinmorph.methods.options import Options
from clinmorph.methods.patch.beliefs import BeliefPropagation
from clinmorph.methods.patch.costs import all_shifts, node_costs, node_positions
from clinmorph.methods.patch.presets import DEFAULT, PRESETS, Preset, Scale
from clinmorph.methods.patch.pruning import best_states, informative_nodes
from clinmorph.segmentation import Segmentation
from clinmorph.solvers.contrast import match_contrast, standardise_locally
from clinmorph.solvers.pair import field_mapping, lift, make_pair

_CLIPPED_PERCENT = 0.1
_FEWEST_VOXELS_AN_AXIS = 4
_FEWEST_VOXELS_ACROSS = 20  # a scale coarser than this is left out


def patch(
    scan: Scan, target: Target, start: Mapping, found: Segmentation | None, options: Options
) -> Mapping:
    return run_preset(scan, target, start, PRESETS[options.preset] if options.preset else DEFAULT, options)


def run_preset(
    scan: Scan, target: Target, start: Mapping, preset: Preset, options: Options, masks: bool = True
) -> Mapping:
    """Without `masks`, interpolated voxels count as much as acquired ones."""
    options.progress("patch", 0.0)
    pair = make_pair(scan, target, start, preset.most_voxels, preset.widest_mm)
    if not masks:
        ours, theirs = (replace(v, confidence=v.known.astype(np.float32)) for v in (pair.scan, pair.target))
        pair = replace(pair, scan=ours, target=theirs)
    ndim = pair.grid.ndim
    largest_factor = max(min(pair.grid.shape) // _FEWEST_VOXELS_AN_AXIS, 1)
    widest_factor = max(max(pair.grid.shape) / _FEWEST_VOXELS_ACROSS, 2)
    scales = [scale for scale in preset.scales if scale.factor <= widest_factor]
    work, done = sum(scale.repeats / scale.factor**ndim for scale in scales), 0.0

    field = Mapping.identity(ndim)
    for scale in scales:
        matched = match_contrast(pair, field, _CLIPPED_PERCENT)
        factor = min(scale.factor, largest_factor)
        (moving, grid), (fixed, _) = (view.coarser(pair.grid, factor) for view in matched)
        moving, fixed = (standardise_locally(view, scale.window_voxels) for view in (moving, fixed))
        region = pair.region_on(grid)
        for _ in range(scale.repeats):
            images = [(lift(v.values, ndim), lift(v.mask, ndim)) for v in (moving, fixed.warped(grid, field))]
            step = _one_round(images, grid, region, field, scale, preset)
            field = Mapping.from_displacement(grid, step.then(field).displacement_mm(grid))
            done += 1 / scale.factor**ndim
            options.progress("patch", min(done / work, 1.0))
    return start.then(field)


def _one_round(
    images: list, grid: Grid, region: np.ndarray, field: Mapping, scale: Scale, preset: Preset
) -> Mapping:
    """The shifts that best take the scan to the target as it is warped by `field`."""
    ndim, shape = grid.ndim, images[0][0].shape
    nodes, shifts = node_positions(shape, scale.node_spacing), all_shifts(shape, preset.reach_voxels)
    node_grid = grid.cropped([slice(along[0], None, scale.node_spacing) for along in nodes[-ndim:]])
    costs = node_costs(images[0], images[1], nodes, shifts, scale.patch_voxels // 2)
    kept = informative_nodes(costs, lift(region, ndim)[np.ix_(*nodes)], preset.node_share)
    if not kept.any():
        return Mapping.identity(ndim)
    costs = np.ascontiguousarray(costs[:, kept].T)
    states = best_states(costs, preset.states)
    costs = np.take_along_axis(costs, states, axis=1) / np.float32(preset.temperature)
    options = shifts.astype(np.float32)[states]

    # Edges compare total displacements, so that roughness does not pile up from round to round.
    places_mm = node_grid.to_world(np.argwhere(kept)[:, -ndim:])
    so_far = np.zeros((len(places_mm), 1, 3), np.float32)
    so_far[:, 0, -ndim:] = grid.to_voxel(field(places_mm)) - grid.to_voxel(places_mm)
    smoothness = preset.smoothness / preset.temperature
    beliefs = BeliefPropagation(kept, costs, so_far + options, smoothness, preset.diagonals)
    for _ in range(preset.sweeps):
        beliefs.sweep()
    marginals = beliefs.marginals()

    chosen = np.zeros((*kept.shape, 3), np.float32)
    if preset.averages:
        chosen[kept] = np.einsum("ns,nsc->nc", marginals.astype(np.float32), options)
    else:
        chosen[kept] = options[np.arange(len(options)), marginals.argmax(axis=1)]
    chosen = chosen[..., -ndim:].reshape(*node_grid.shape, ndim)
    return field_mapping(
        node_grid, _fill_in(chosen, kept.reshape(node_grid.shape), node_grid, preset.blur_nodes), grid
    )


def _fill_in(shifts: np.ndarray, kept: np.ndarray, node_grid: Grid, blur_nodes: float) -> np.ndarray:
    """Dropped nodes follow the kept ones near them, and stay put where there are none."""
    stack = np.concatenate([shifts, kept[..., None]], axis=-1, dtype=np.float32)
    spacing_mm = node_grid.spacing_mm[0]
    near, far = (smooth(stack, node_grid, width * spacing_mm) for width in (blur_nodes, 2.0))
    both = near + 0.05 * far
    return both[..., :-1] / (both[..., -1:] + 0.005)
