"""Keep lesions from steering a registration."""

from dataclasses import replace

import numpy as np

from clinmorph.geometry import Scan
from clinmorph.geometry.filters import smooth

_FILL_REACHES_MM = (2.0, 6.0, 18.0)


def without_lesions(scan: Scan, lesions: np.ndarray) -> Scan:
    """The scan with no weight on its lesions. They are also painted over, for networks that see all."""
    healthy = lesions < 0.5
    data, unknown = np.where(healthy, scan.data, np.float32(0)), ~healthy
    known_data = data.copy()
    for reach_mm in _FILL_REACHES_MM:
        if unknown.any():
            weight = smooth(healthy, scan.grid, reach_mm)
            fill = unknown & (weight > 0.05)
            data[fill] = smooth(known_data, scan.grid, reach_mm)[fill] / weight[fill]
            unknown &= ~fill
    return replace(scan, data=data, weights=healthy if scan.weights is None else scan.weights * healthy)
