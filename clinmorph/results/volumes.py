"""Volumes of regions that a scan may show only in part."""

from dataclasses import dataclass

import numpy as np

from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.sampling import spread_sample
from clinmorph.results.regions import label_volumes_ml

_POINTS = 80_000
_LEAST_IN_VIEW = 0.9


@dataclass(frozen=True)
class Coverage:
    """The share of each of a template's labels that lies in a scan's field of view, and that of them all."""

    shares: dict[int, float]
    whole: float

    @classmethod
    def of(cls, labels: np.ndarray, grid: Grid, to_scan: Mapping, scan_grid: Grid) -> "Coverage":
        voxels = np.flatnonzero(labels)
        voxels = voxels[spread_sample(len(voxels), _POINTS)]
        if not len(voxels):
            return cls({}, 1.0)
        points_mm = grid.to_world(np.column_stack(np.unravel_index(voxels, grid.shape)))
        is_seen = scan_grid.contains(to_scan(points_mm))
        ids, places = np.unique(labels.ravel()[voxels], return_inverse=True)
        shares = np.bincount(places, is_seen) / np.bincount(places)
        return cls(dict(zip(map(int, ids), shares.tolist(), strict=True)), float(is_seen.mean()))

    def volumes_ml(self, labels: np.ndarray, grid: Grid) -> dict[int, float | None]:
        """Of each label on the scan's grid, and of each that is out of its view."""
        seen_ml = label_volumes_ml(labels, grid.voxel_volume_mm3)
        hidden = [label for label, share in self.shares.items() if share < _LEAST_IN_VIEW]
        return {
            label: completed_ml(seen_ml.get(label, 0.0), self.shares.get(label, 1.0))
            for label in sorted({*seen_ml, *hidden})
        }


def completed_ml(seen_ml: float, share_in_view: float) -> float | None:
    """Up to a tenth out of view is completed in the template's proportion. More would be a guess."""
    return seen_ml / share_in_view if share_in_view >= _LEAST_IN_VIEW else None
