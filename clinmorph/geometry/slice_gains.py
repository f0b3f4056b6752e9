"""Even out the brightness of a stack's slices.

Interleaved slices are acquired in two passes, and cross-talk or a movement between them leaves every
second one darker. A method that compares neighbouring slices would take the stripes for anatomy.
"""

from dataclasses import replace

import numpy as np

from clinmorph.geometry.scan import Scan

_PIXELS_A_SIDE = 64
_FEWEST_SLICES, _FEWEST_PIXELS = 5, 40
_LEAST_STRIPE = 0.04  # a log gain; anatomy alone alternates by about half of this at most


def with_even_slices(scan: Scan) -> Scan:
    """The scan with its odd and even slices equally bright: the same object, if they already are."""
    if scan.slice_axis is None or scan.grid.shape[scan.slice_axis] < _FEWEST_SLICES:
        return scan
    slices = np.moveaxis(scan.data, scan.slice_axis, 0)
    steps = [max(1, length // _PIXELS_A_SIDE) for length in slices.shape[1:]]
    sample = slices[:, :: steps[0], :: steps[1]]
    black = np.float32(np.percentile(sample, 2))
    stripe = _stripe(sample - black)
    if abs(stripe) < _LEAST_STRIPE:
        return scan
    gains = np.exp(stripe / 2 * (-1.0) ** np.arange(len(slices))).astype(np.float32)
    evened = (slices - black) / gains[:, None, None] + black
    return replace(scan, data=np.moveaxis(evened, 0, scan.slice_axis))


def _stripe(slices: np.ndarray) -> float:
    """The log of how much brighter the even slices are than the odd ones."""
    is_tissue = slices > 0.15 * np.percentile(slices, 99)
    logs = np.log(np.where(is_tissue, slices, 1))
    excess = []
    for index in range(1, len(slices) - 1):
        shared = is_tissue[index - 1 : index + 2].all(axis=0)
        if shared.sum() >= _FEWEST_PIXELS:
            before, here, after = logs[index - 1 : index + 2, shared]
            excess.append((-1) ** index * np.median(here - (before + after) / 2))
    return float(np.median(excess)) if len(excess) >= _FEWEST_SLICES - 2 else 0.0
