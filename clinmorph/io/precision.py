"""Store an interpolated image as whole steps of its source's precision, which halves its file."""

import math

import numpy as np

from clinmorph.geometry.sampling import spread_sample

_SAMPLES = 100_000
_FEWEST_STEPS = 128  # between a mask's two values too
_STEPS_OF_REAL_VALUES = 4096  # a scanner's twelve bits
_TYPES = (np.uint8, np.int16, np.uint16, np.int32)


def step_of(source: np.ndarray) -> float:
    """A power of two that is no coarser than the steps between the source's own values."""
    levels = np.unique(source.ravel()[spread_sample(source.size, _SAMPLES)]).astype(np.float64)
    outliers = len(levels) // 1000
    spread = levels[-1 - outliers] - levels[outliers] or np.abs(source).max() or 1.0
    is_whole = np.array_equal(levels, np.rint(levels))
    step = min(1.0, spread / _FEWEST_STEPS) if is_whole else spread / _STEPS_OF_REAL_VALUES
    return float(2.0 ** math.floor(math.log2(step)))


def in_steps(data: np.ndarray, step: float) -> np.ndarray:
    """How many steps each value is, in the smallest type that holds them all."""
    per_step = np.float32(1 / step)
    low, high = (float(np.rint(one * per_step)) for one in (data.min(), data.max()))
    fitting = (one for one in _TYPES if np.iinfo(one).min <= low and high <= np.iinfo(one).max)
    steps = np.empty_like(data, next(fitting, np.float32))
    # In parts that stay in the cache.
    with np.nditer([data, steps], ["external_loop", "buffered"], [["readonly"], ["writeonly"]]) as parts:
        for values, out in parts:
            out[...] = np.rint(values * per_step)
    return steps
