"""Run the tissue bundle on a stack of slices."""

import numpy as np
import torch

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.methods import Options
from clinmorph.parallel import thread_count
from clinmorph.solvers.slice_stack import neighbours, network_input, slices_first
from clinmorph.zoo import load_network

_SLICES_A_BATCH = 2  # more would leave the cache, and run slower


def classify(stack: Scan, atlas: Atlas, affine: Mapping, options: Options) -> np.ndarray:
    """Class probabilities on the grid of a `slice_stack`: uint8 of shape (*shape, 16)."""
    network, _, options.weight_hashes["tissue"] = load_network(
        options.bundle or "tissue", options.device, model="tissue"
    )
    torch.set_num_threads(thread_count())
    assert stack.slice_axis is not None
    grid = slices_first(stack.grid, stack.slice_axis)
    count, height, width = grid.shape
    slices = np.pad(np.moveaxis(stack.data, stack.slice_axis, 0), ((0, 0), (0, -height % 8), (0, -width % 8)))
    padded, triples = Grid(slices.shape, grid.affine), neighbours(grid)
    probabilities = np.empty((*stack.grid.shape, len(TISSUES)), np.uint8)
    for first in range(0, count, _SLICES_A_BATCH):
        batch = slice(first, first + _SLICES_A_BATCH)
        options.progress("tissue network", first / count)
        planes = padded.cropped((batch, slice(None), slice(None)))
        inputs = network_input(np.moveaxis(slices[triples[batch]], 1, -1), planes, atlas, affine)
        with torch.inference_mode():
            scores = network(torch.from_numpy(inputs).to(options.device).permute(0, 3, 1, 2))
            found = scores.permute(0, 2, 3, 1).softmax(-1).mul_(255).add_(0.5).to(torch.uint8).cpu().numpy()
        np.moveaxis(probabilities, stack.slice_axis, 0)[batch] = found[:, :height, :width]
    return probabilities
