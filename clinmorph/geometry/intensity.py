"""Put intensities of any scale and sign on a common footing."""

import numpy as np

from clinmorph.geometry import Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.sampling import spread_sample

_SAMPLES = 50_000
QUICK_SAMPLES = 20_000  # enough for a percentile, and quick enough for every training step


def black_level(data: np.ndarray) -> np.float32:
    """The intensity that every network takes for black."""
    return np.float32(np.percentile(data.ravel()[spread_sample(data.size, QUICK_SAMPLES)], 1))


def foreground_scaled(data: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
    """Intensities with the background near 0 and the median of the foreground at 1, judged `where`."""
    values = data[where] if where is not None and where.any() else data.ravel()
    values = values[:: max(1, len(values) // _SAMPLES) | 1]
    low, high = np.percentile(values, (2, 99.5))
    if high <= low:
        low, high = data.min(), data.max()
    foreground = values[values > low + 0.1 * (high - low)]
    level = float(np.median(foreground) - low) if len(foreground) else 1.0
    scaled = data - np.float32(low)
    return np.divide(np.maximum(scaled, 0, out=scaled), np.float32(level), out=scaled)


def with_dark_background(data: np.ndarray) -> np.ndarray:
    """Undo the grey background of a stripped scan that was z-scored inside the brain."""
    blank = data.flat[0]
    values = data.ravel()[spread_sample(data.size, _SAMPLES)]
    others = values[values != blank]
    if not 0 < len(others) < 0.8 * len(values) or np.mean(others < blank) < 0.2:
        return data
    return np.where(data == blank, data.min(), data)


def white_matter_level(scan: Scan, is_white: np.ndarray) -> np.ndarray:
    """The slowly varying brightness of white matter, which is the bias field."""
    total, coarse = shrink(scan.data * is_white, scan.grid, 8.0, sigma_mm=20.0)
    weight, _ = shrink(is_white, scan.grid, 8.0, sigma_mm=20.0)
    level = (total + 0.01 * np.median(scan.data[is_white])) / (weight + 0.01)
    return resample(level, coarse, scan.grid, fill=float(level.mean()))


def is_noise(scan: Scan) -> bool:
    """Whether neighbouring voxels are unrelated along every axis, as in no picture of anything."""
    for axis in range(scan.grid.ndim):
        along = np.moveaxis(scan.data, axis, 0)
        some = spread_sample(along[1:].size, QUICK_SAMPLES)
        first, second = along[:-1].flat[some], along[1:].flat[some]
        is_constant = len(first) < 100 or first.std() == 0 or second.std() == 0
        if is_constant or np.corrcoef(first, second)[0, 1] > 0.15:
            return False
    return True
