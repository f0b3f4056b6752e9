"""Run the tissue bundle on a stack of slices."""

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.methods.auto.runtimes import load_classifier
from clinmorph.methods.auto.slice_stack import neighbours, network_input, slices_first
from clinmorph.methods.auto.whole_scan import contrast_of, whole_scan_input
from clinmorph.methods.options import Options
from clinmorph.runtime.parallel import run_ranges
from clinmorph.runtime.stopwatch import timed

_SLICES_A_BATCH = 2  # more would leave the cache, and run slower


def classify(stack: Scan, atlas: Atlas, affine: Mapping, options: Options) -> np.ndarray:
    """Class probabilities on the grid of a `slice_stack`: uint8 of shape (*shape, 17).

    The last is the lesion's, apart from the 16 classes. It is 0 for a network that knows none.
    """
    with timed(options.seconds, "loading the network"):
        network = load_classifier(options.bundle or "tissue", options.device)
    options.weight_hashes["tissue"] = network.weights_sha256
    options.versions.update(network.versions)
    contrast = contrast_of(stack, atlas, affine)
    axis = stack.slice_axis
    assert axis is not None
    grid = slices_first(stack.grid, axis)
    count, height, width = grid.shape
    slices = np.pad(np.moveaxis(stack.data, axis, 0), ((0, 0), (0, -height % 8), (0, -width % 8)))
    padded, triples = Grid(slices.shape, grid.affine), neighbours(grid)
    probabilities = np.zeros((*stack.grid.shape, len(TISSUES) + 1), np.uint8)

    def classify_slices(start: int, stop: int) -> None:
        for first in range(start, stop, _SLICES_A_BATCH):
            if start == 0:  # the caller's own thread
                options.progress("tissue network", first / stop)
            batch = slice(first, min(first + _SLICES_A_BATCH, stop))
            planes = padded.cropped((batch, slice(None), slice(None)))
            inputs = network_input(np.moveaxis(slices[triples[batch]], 1, -1), planes, atlas, affine)
            if network.channels > inputs.shape[-1]:
                inputs = np.concatenate([inputs, whole_scan_input(stack, contrast, planes, affine)], -1)
            found = network.run(inputs)[:, :height, :width]
            np.moveaxis(probabilities, axis, 0)[batch, ..., : found.shape[-1]] = found

    if network.takes_one_thread:
        run_ranges(classify_slices, count)
    else:
        classify_slices(0, count)
    return probabilities
