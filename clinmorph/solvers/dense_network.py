"""SparseVM and VoxelMorph: one pass of a trained network, after the affine step.

Training prepares its samples with these same functions.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.methods import Options
from clinmorph.solvers.affine import align_affine
from clinmorph.zoo import load_network

# The brain's 95th percentile goes here. Scalp fat and lesions are clipped at 1.
_BRIGHT_BRAIN = 0.7


def sparsevm(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    return _register("sparsevm", scan, atlas, start, options)


def voxelmorph(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    return _register("voxelmorph", scan, atlas, start, options)


def network_grid(spacing_mm: float) -> Grid:
    return NETWORK_GRID.with_spacing(spacing_mm)


def network_input(scan: Scan, to_atlas: Mapping, spacing_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """A scan on the network's grid, with intensities from 0 to 1, and its confidence mask."""
    scan = scan.reoriented()
    data, grid = shrink(scan.data - np.percentile(scan.data.ravel()[::7], 1), scan.grid, spacing_mm)
    weights = None if scan.weights is None else shrink(scan.weights, scan.grid, spacing_mm)[0]
    if weights is not None and weights.any():
        weights /= weights.max()
    is_sliced = scan.slice_axis is not None and grid.spacing_mm[scan.slice_axis] > 1.01 * spacing_mm
    small = replace(
        scan, data=data, grid=grid, weights=weights, slice_axis=scan.slice_axis if is_sliced else None
    )
    image, confidence = small.resample(network_grid(spacing_mm), to_atlas.inverse())
    # Statistics inside the atlas's brain do not depend on whether the skull is there.
    in_brain = image[atlas_brain(spacing_mm) & (confidence > 0)]
    bright = float(np.percentile(in_brain, 95)) if in_brain.size else 0.0
    return np.clip(image * (_BRIGHT_BRAIN / bright if bright > 0 else 0.0), 0, 1), confidence


@lru_cache(maxsize=4)
def atlas_brain(spacing_mm: float) -> np.ndarray:
    atlas = load_atlas()
    assert atlas.brain is not None
    return resample(atlas.brain, atlas.grid, network_grid(spacing_mm)) > 0.5


@lru_cache(maxsize=4)
def atlas_input(spacing_mm: float) -> np.ndarray:
    """The shipped atlas as the networks see it: their moving image."""
    return network_input(load_atlas().image, Mapping.identity(), spacing_mm)[0]


def _register(model: str, scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    import torch

    if scan.grid.ndim != 3:
        raise InputError(f"--method {model} registers 3D brain scans, not an image of {scan.grid.shape}.")
    network, metadata, sha256 = load_network(options.bundle or model, options.device, model=model)
    options.weight_hashes[metadata["name"]] = sha256
    spacing_mm = float(network.spacing_mm)  # type: ignore[arg-type]

    def deformation(image: Scan, to_atlas: Mapping) -> Mapping:
        fixed, confidence = network_input(image, to_atlas, spacing_mm)
        masks = [confidence, np.ones_like(confidence)] if network.masks else []
        stacked = torch.from_numpy(np.stack([fixed, atlas_input(spacing_mm), *masks], dtype=np.float32))
        with torch.inference_mode():
            field_mm = network(stacked[None].to(options.device))[0].permute(1, 2, 3, 0).cpu().numpy()
        return to_atlas.then(Mapping.from_displacement(network_grid(spacing_mm), field_mm))

    options.progress(model, 0.0)
    shipped = load_atlas()
    if atlas.grid.matches(shipped.grid) and np.array_equal(atlas.image.data, shipped.image.data):
        return deformation(scan, start)
    # The network knows one moving image. Any other target is reached through it, from both sides.
    target_start = align_affine(atlas.image, shipped)
    return deformation(scan, start.then(target_start)).then(deformation(atlas.image, target_start).inverse())
