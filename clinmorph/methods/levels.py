"""The intensity that every network takes for black."""

import numpy as np

from clinmorph.geometry.sampling import spread_sample

SAMPLES = 20_000  # enough for a percentile, and quick enough for every training step


def black_level(data: np.ndarray) -> np.float32:
    return np.float32(np.percentile(data.ravel()[spread_sample(data.size, SAMPLES)], 1))
