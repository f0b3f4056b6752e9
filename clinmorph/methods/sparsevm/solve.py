"""SparseVM and VoxelMorph: one pass of a trained network, after the affine step."""

from functools import partial

import numpy as np
import torch

from clinmorph.atlas import Atlas, Target
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.known_atlas import through_known_atlas
from clinmorph.methods.options import Options
from clinmorph.methods.sparsevm.inputs import atlas_input, network_grid, network_input
from clinmorph.segmentation import Segmentation
from clinmorph.zoo import Model


def sparsevm(
    scan: Scan, target: Target, start: Mapping, found: Segmentation | None, options: Options
) -> Mapping:
    return _registered(options.models["sparsevm"], scan, target, start)


def voxelmorph(
    scan: Scan, target: Target, start: Mapping, found: Segmentation | None, options: Options
) -> Mapping:
    return _registered(options.models["voxelmorph"], scan, target, start)


def _registered(model: Model, scan: Scan, target: Target, start: Mapping) -> Mapping:
    atlas = model.atlas_for(target)
    return through_known_atlas(partial(_deformed, model, atlas), atlas, scan, target, start)


def _deformed(model: Model, atlas: Atlas, scan: Scan, to_atlas: Mapping) -> Mapping:
    spacing_mm = float(model.network.spacing_mm)  # type: ignore[arg-type]
    fixed, confidence = network_input(scan, to_atlas, spacing_mm)
    moving = atlas_input(atlas, spacing_mm)
    channels = [fixed, moving, confidence, np.ones_like(confidence)][: model.input_shape[0]]
    with torch.inference_mode():
        field_mm = model.network(
            torch.from_numpy(np.stack(channels, dtype=np.float32))[None].to(model.device)
        )
    vectors_mm = field_mm[0].permute(1, 2, 3, 0).cpu().numpy()
    return to_atlas.then(Mapping.from_displacement(network_grid(spacing_mm), vectors_mm))
