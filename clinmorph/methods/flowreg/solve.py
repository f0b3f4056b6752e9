"""FlowReg (Mocanu et al. 2021): after a rigid start, an affine from FlowReg-A, then flows from FlowReg-O."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from clinmorph.atlas import Atlas, Target
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.levels import as_levels
from clinmorph.methods.flowreg.inputs import (
    FixedImage,
    affine_in_world,
    atlas_like,
    fixed_image,
    padded,
    scaled_volume,
)
from clinmorph.methods.known_atlas import through_known_atlas
from clinmorph.methods.options import Options
from clinmorph.methods.sparsevm.inputs import network_input
from clinmorph.segmentation import Segmentation
from clinmorph.zoo import Model

SLICES_A_BATCH = 16
_SMOOTHING_MM = (1.0, 1.0, 1.5)  # each slice is predicted alone, so errors differ from one to the next
_LEAST_AREA_RATIO = 0.15
_PLAUSIBLE_SCALES = (0.5, 2.0)


def flowreg(
    scan: Scan, target: Target, start: Mapping, found: Segmentation | None, options: Options
) -> Mapping:
    models = [options.models[name] for name in _STEPS if name in options.models]
    return carried_on(models, scan, target, start)


def carried_on(models: Sequence[Model], scan: Scan, target: Target, start: Mapping) -> Mapping:
    """By each network in turn. Linked atlases share a frame, so one affine suits them all."""

    def deform(image: Scan, mapping: Mapping) -> Mapping:
        for model in models:
            mapping = mapping.then(_STEPS[model.role](image, mapping, model, model.atlas_for(target)))
        return mapping

    return through_known_atlas(deform, models[-1].atlas_for(target), scan, target, start, rigid=True)


def slice_flows(
    network: nn.Module, levels: np.ndarray, confidence: np.ndarray, fixed: FixedImage, shape: list[int]
) -> np.ndarray:
    """FlowReg-O's flows as one field (X, Y, Z, 2) in pixels, from the atlas to an aligned scan, unfolded."""
    slices = _acquired_slices(confidence, fixed)
    pairs = slice_pairs(levels, confidence, fixed, shape, slices)
    predicted = np.zeros((fixed.grid.shape[2], 2, *shape), np.float32)
    for first in range(0, len(slices), SLICES_A_BATCH):
        batch = np.s_[first : first + SLICES_A_BATCH]
        predicted[slices[batch]] = _predict(network, pairs[batch])
    return joined_flows(predicted, confidence, fixed)


def slice_pairs(
    levels: np.ndarray, confidence: np.ndarray, fixed: FixedImage, shape: list[int], slices: np.ndarray
) -> np.ndarray:
    """FlowReg-O's input for some axial slices: (slices, 2, *shape)."""
    atlas = np.moveaxis((fixed.image * fixed.window)[..., slices], -1, 0)
    return padded(np.stack([atlas, atlas_like(levels, confidence, fixed, slices)], 1), shape)


def joined_flows(predicted: np.ndarray, confidence: np.ndarray, fixed: FixedImage) -> np.ndarray:
    """From the output for every slice, (Z, 2, H, W). Those not acquired take their neighbours' flows."""
    _check_finite(predicted)
    width, height, _ = fixed.grid.shape
    left, top = (predicted.shape[2] - width) // 2, (predicted.shape[3] - height) // 2
    flows = np.ascontiguousarray(
        predicted[:, :, left : left + width, top : top + height].transpose(2, 3, 0, 1)
    )
    slices, weights = _acquired_slices(confidence, fixed), np.zeros(fixed.grid.shape, np.float32)
    weights[..., slices] = confidence[..., slices] + 0.05
    total = smooth(weights, fixed.grid, _SMOOTHING_MM)[..., None] + 1e-3
    return unfolded(smooth(flows * weights[..., None], fixed.grid, _SMOOTHING_MM) / total, fixed.grid)


def unfolded(flows: np.ndarray, grid: Grid) -> np.ndarray:
    """Flows (X, Y, Z, 2) in pixels, smoothed in and about each fold until none is left."""
    pixel_mm = grid.spacing_mm[0]
    for attempt in range(1000):
        folded = least_area_ratios(flows) < _LEAST_AREA_RATIO
        if not folded.any():
            break
        changed = np.flatnonzero(folded.any(axis=(0, 1)))
        part = Grid((*grid.shape[:2], len(changed)), grid.affine)
        sigma_mm = np.array([1, 1, 0]) * pixel_mm * (1 + attempt / 4)
        near = np.minimum(
            12 * smooth(np.pad(folded[..., changed], ((0, 1), (0, 1), (0, 0))), part, sigma_mm), 1
        )
        # Past 20 attempts the flows shrink too, so the loop must end.
        calmer = smooth(flows[:, :, changed], part, sigma_mm) * (0.9 if attempt > 20 else 1)
        flows = flows.copy()
        flows[:, :, changed] += near[..., None] * (calmer - flows[:, :, changed])
    return flows


def least_area_ratios(flows: np.ndarray) -> np.ndarray:
    """The least Jacobian determinant in each cell between four pixels. It is at one of the corners."""
    along_x = np.diff(flows, axis=0) + np.array([1, 0], np.float32)
    along_y = np.diff(flows, axis=1) + np.array([0, 1], np.float32)
    corners = [
        x[..., 0] * y[..., 1] - x[..., 1] * y[..., 0]
        for x in (along_x[:, :-1], along_x[:, 1:])
        for y in (along_y[:-1], along_y[1:])
    ]
    return np.minimum.reduce(corners)


def fixed_of(model: Model, atlas: Atlas) -> tuple[FixedImage, list[int]]:
    """The atlas on the grid that a bundle was trained on, and the spatial shape of its input."""
    try:
        fixed = fixed_image(atlas, model.settings["shape"], model.settings["spacing_mm"])
        return fixed, list(model.input_shape[1:])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The bundle {model.folder} does not state a usable grid: {error!r}.") from error


def volume_pair(scan: Scan, start: Mapping, fixed: FixedImage) -> np.ndarray:
    """FlowReg-A's input."""
    return np.stack([fixed.image, scaled_volume(scan, start, fixed.grid, fixed.region)]) * fixed.window


def affine_mapping(parameters: np.ndarray, fixed: FixedImage) -> Mapping:
    """FlowReg-A's output, as a mapping from the aligned scan to the atlas."""
    _check_finite(parameters)
    matrix = affine_in_world(parameters, fixed.grid)
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if np.linalg.det(matrix) <= 0 or scales[-1] < _PLAUSIBLE_SCALES[0] or scales[0] > _PLAUSIBLE_SCALES[1]:
        raise RegistrationError(f"FlowReg-A gave an affine that fits no head: scales {scales.round(2)}.")
    return Mapping.from_affine(matrix).inverse()


def flow_mapping(flows: np.ndarray, fixed: FixedImage) -> Mapping:
    """Joined flows, as a mapping from the aligned scan to the atlas."""
    flows_mm = flows * float(fixed.grid.spacing_mm[0])
    return Mapping.from_displacement(fixed.grid, np.pad(flows_mm, [(0, 0)] * 3 + [(0, 1)])).inverse()


def _affine_step(scan: Scan, start: Mapping, model: Model, atlas: Atlas) -> Mapping:
    fixed, _ = fixed_of(model, atlas)
    return affine_mapping(_predict(model.network, volume_pair(scan, start, fixed)[None])[0], fixed)


def _flow_step(scan: Scan, start: Mapping, model: Model, atlas: Atlas) -> Mapping:
    fixed, shape = fixed_of(model, atlas)
    image, confidence = network_input(scan, start, float(fixed.grid.spacing_mm[0]))
    return flow_mapping(slice_flows(model.network, as_levels(image), confidence, fixed, shape), fixed)


_STEPS = {"flowreg_a": _affine_step, "flowreg_o": _flow_step}


def _acquired_slices(confidence: np.ndarray, fixed: FixedImage) -> np.ndarray:
    return np.flatnonzero((confidence * fixed.region).any(axis=(0, 1)))


def _predict(network: nn.Module, pairs: np.ndarray) -> np.ndarray:
    device = next(network.parameters()).device
    with torch.no_grad():
        return network(torch.as_tensor(pairs, dtype=torch.float32, device=device)).float().cpu().numpy()


def _check_finite(output: np.ndarray) -> None:
    if not np.isfinite(output).all():
        raise RegistrationError("FlowReg's network gave values that are not finite.")
