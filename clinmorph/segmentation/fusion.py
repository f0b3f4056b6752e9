"""Let the registered atlas settle the borders that a scan hardly shows, such as the thalamus's."""

from dataclasses import replace

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.sampling import sample_points
from clinmorph.segmentation.tissues import Segmentation

# No atlas has a patient's folds, so it may not choose among these.
_FOLDED = ("background", "fluid", "cortex", "white matter", "cerebellar cortex")
_LEAST_CHANCE = 0.05  # so that the atlas never overrules a sure network
_WEIGHT, _STRICTNESS = 5, 4  # chosen on the validation set, and on its heads with swollen ventricles


def fused(found: Segmentation, atlas: Atlas, mapping: Mapping) -> Segmentation:
    """The network's probabilities times the atlas's, as `mapping` lays those over the scan."""
    compact = [index for index, name in enumerate(found.classes) if name not in _FOLDED]
    probabilities = found.probabilities.reshape(-1, len(found.classes)).copy()
    in_doubt = np.flatnonzero(np.take_along_axis(probabilities, found.likeliest.reshape(-1, 1), 1) < 255)
    voxels = in_doubt[probabilities[in_doubt][:, compact].any(-1)]
    points_mm = found.grid.to_world(np.column_stack(np.unravel_index(voxels, found.grid.shape)))
    shares = sample_points(atlas.tissues, atlas.grid, mapping(points_mm)) / 255
    shares = shares[:, [TISSUES.index(found.classes[index]) for index in compact]]
    prior = np.repeat((1 - shares.sum(-1, keepdims=True)).clip(0), len(found.classes), -1)
    prior[:, compact] = shares
    weights = _WEIGHT * _likeness(mapping, found.grid, points_mm)[:, None] ** _STRICTNESS
    product = probabilities[voxels] * (prior + _LEAST_CHANCE) ** weights
    probabilities[voxels] = 255 * product / product.sum(-1, keepdims=True) + 0.5
    return replace(found, probabilities=probabilities.reshape(found.probabilities.shape))


def _likeness(mapping: Mapping, grid: Grid, points_mm: np.ndarray) -> np.ndarray:
    """1 where the atlas keeps its volume. Where swollen ventricles stretch it, it knows little."""
    coarse = grid.covering(6.0)
    ratios = sample_points(mapping.jacobian(coarse) / np.linalg.det(mapping.affine), coarse, points_mm)
    return np.minimum(ratios, 1 / ratios.clip(1)).clip(0)
