"""Put intensities of any scale and sign on a common footing."""

import numpy as np

_SAMPLES = 50_000


def foreground_scaled(data: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
    """Intensities with the background near 0 and the median of the foreground at 1, judged `where`."""
    values = data[where] if where is not None and where.any() else data.ravel()
    values = values[:: max(1, len(values) // _SAMPLES) | 1]
    low, high = np.percentile(values, (2, 99.5))
    if high <= low:
        low, high = data.min(), data.max()
    foreground = values[values > low + 0.1 * (high - low)]
    level = float(np.median(foreground) - low) if len(foreground) else 1.0
    return np.maximum(data - np.float32(low), 0) / np.float32(level)
