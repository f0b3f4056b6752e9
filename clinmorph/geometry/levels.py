"""Intensities from 0 to 1 as 256 levels, and tables over such levels."""

import numpy as np

from clinmorph.runtime.parallel import kernel

INTENSITIES = np.linspace(0, 1, 256, dtype=np.float32)


def as_levels(image: np.ndarray) -> np.ndarray:
    scaled = np.clip(image, 0, 1)
    scaled *= 255
    return np.rint(scaled, out=scaled).astype(np.uint8)


def looked_up(table: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`table[levels]`. NumPy would first widen every level to 64 bits, which takes most of its time."""
    if table.shape != (256,) or levels.dtype != np.uint8:
        raise ValueError(f"A table of shape {table.shape} does not fit levels of {levels.dtype}.")
    return _looked_up(table, levels.ravel()).reshape(levels.shape)


@kernel
def _looked_up(table: np.ndarray, levels: np.ndarray) -> np.ndarray:
    values = np.empty(len(levels), table.dtype)
    for n in range(len(levels)):
        values[n] = table[levels[n]]
    return values
