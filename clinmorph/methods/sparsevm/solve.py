"""SparseVM and VoxelMorph: one pass of a trained network, after the affine step."""

import numpy as np

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.options import Options
from clinmorph.methods.sparsevm.inputs import atlas_input, network_grid, network_input
from clinmorph.solvers.affine.search import align_affine
from clinmorph.zoo import load_network


def sparsevm(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    return _register("sparsevm", scan, atlas, start, options)


def voxelmorph(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    return _register("voxelmorph", scan, atlas, start, options)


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
