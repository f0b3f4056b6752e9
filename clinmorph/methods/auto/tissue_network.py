"""Run the tissue bundle on a stack of slices."""

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.methods.auto.slice_stack import neighbours, network_input, slices_first
from clinmorph.methods.options import Options
from clinmorph.runtime import side_process
from clinmorph.runtime.parallel import thread_count
from clinmorph.runtime.stopwatch import timed

_TORCH_PART = "clinmorph.methods.auto.tissue_torch"
_SLICES_A_BATCH = 2  # more would leave the cache, and run slower


def classify(stack: Scan, atlas: Atlas, affine: Mapping, options: Options) -> np.ndarray:
    """Class probabilities on the grid of a `slice_stack`: uint8 of shape (*shape, 16)."""
    network = options.bundle or "tissue", options.device
    with timed(options.seconds, "loading the network"):
        loaded = side_process.call(f"{_TORCH_PART}:prepare", *network, thread_count())
    options.weight_hashes["tissue"], options.versions["torch"] = loaded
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
        found = side_process.call(f"{_TORCH_PART}:probabilities", *network, inputs)
        np.moveaxis(probabilities, stack.slice_axis, 0)[batch] = found[:, :height, :width]
    return probabilities
