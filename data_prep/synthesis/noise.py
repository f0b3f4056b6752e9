"""Random fields, quick enough for every training step."""

from functools import cache

import numpy as np

from clinmorph.geometry import Grid

_BANK_SIZE = 2**21


def smooth_noise(grid: Grid, size_mm: float, rng: np.random.Generator) -> np.ndarray:
    """Noise of unit variance, with blobs about `size_mm` across."""
    bases = []
    for count, spacing_mm in zip(grid.shape, grid.spacing_mm, strict=True):
        places = np.arange(count) * min(spacing_mm / size_mm, 1) + rng.random()
        distances = places[:, None] - np.arange(-1, places[-1] + 1)
        basis = np.exp(-1.5 * np.minimum(distances**2, 9))  # smaller values would be slow subnormals
        bases.append((basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32))
    first, second, third = bases
    knots = white_noise(tuple(basis.shape[1] for basis in bases), rng)
    planes = (first @ knots.reshape(len(knots), -1)).reshape(-1, *knots.shape[1:])
    return np.asarray((second @ planes).reshape(-1, knots.shape[2]) @ third.T).reshape(grid.shape)


def white_noise(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Read-only standard normal values. They are cut from a bank: drawing them takes longer than painting."""
    size = int(np.prod(shape))
    if size > 0.9 * _BANK_SIZE:
        return rng.standard_normal(shape, np.float32)
    first = int(rng.integers(_BANK_SIZE - size))
    return _bank()[first : first + size].reshape(shape)


def unit(values: np.ndarray) -> np.ndarray:
    """Clipped to a share, 0 to 1."""
    return np.clip(values, np.float32(0), np.float32(1), dtype=np.float32)


@cache
def _bank() -> np.ndarray:
    bank = np.random.default_rng(0).standard_normal(_BANK_SIZE, np.float32)
    bank.flags.writeable = False
    return bank
