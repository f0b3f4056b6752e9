"""The volumes of a set of regions in a scan, which may show them only in part, and their lesion load."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.sampling import spread_sample
from clinmorph.results.regions import OUTSIDE, Region, label_volumes_ml
from clinmorph.visit import Lesions, Visit

_POINTS = 80_000
_LEAST_IN_VIEW = 0.9


@dataclass(frozen=True, eq=False)
class Division:
    """One way to divide a scan into regions.

    Attributes:
        labels_on: gives the regions on any grid in the scan's world.
        template: the same regions whole, as labels and their grid, which `to_scan` lays over the scan.
        brain: on the scan's grid, where a region's voxels count. The default is everywhere.
    """

    name: str
    names: dict[int, str]
    visit: Visit
    labels_on: Callable[[Grid], np.ndarray]
    template: tuple[np.ndarray, Grid]
    to_scan: Mapping
    brain: np.ndarray | None = None

    @cached_property
    def labels(self) -> np.ndarray:
        return self.visit.in_view(self.labels_on(self.visit.scan.grid))

    @cached_property
    def volumes_ml(self) -> dict[int, float | None]:
        """Of each label in the scan, and of each that is out of its view."""
        counted = self.labels if self.brain is None else self.labels[self.brain]
        seen_ml = label_volumes_ml(counted, self.visit.scan.grid.voxel_volume_mm3)
        ids, places = np.unique(self._sampled[0], return_inverse=True)
        shares = dict(
            zip(map(int, ids), np.bincount(places, self._sampled[1]) / np.bincount(places), strict=True)
        )
        hidden = [label for label, share in shares.items() if share < _LEAST_IN_VIEW]
        return {
            label: _completed(seen_ml.get(label, 0.0), shares.get(label, 1.0))
            for label in sorted({*seen_ml, *hidden})
        }

    def whole_ml(self, mask: np.ndarray, reach_mm: np.ndarray | None = None) -> float | None:
        """Of a mask that reaches as far as all the regions together, or as these points of the template."""
        is_shown = self._sampled[1] if reach_mm is None else self.visit.shows(self.to_scan(reach_mm))
        return _completed(self._ml(mask), is_shown.mean())

    def rows(self, brain: np.ndarray | None, lesions: Lesions | None, wmh: Lesions | None) -> list[Region]:
        """A row for each region that is named or measured, and with any lesions one for what is in none."""
        volumes_ml, loads = (
            dict(self.volumes_ml),
            [None if one is None else self._load_ml(one) for one in (lesions, wmh)],
        )
        if outside_ml := [load[0] for load in loads if load is not None]:
            volumes_ml[0] = max(0.0 if brain is None else self._ml(brain & (self.labels == 0)), *outside_ml)
        rows = []
        for label in sorted(
            {*self.names} - {0} | {*volumes_ml, *(label for load in loads for label in load or ())}
        ):
            volume_ml = volumes_ml.get(label, 0.0)
            lesion_ml, wmh_ml = (None if load is None else load.get(label, 0.0) for load in loads)
            # A mask on another sequence is counted in its own voxels, and can outgrow a small region.
            share = None if volume_ml is None else lesion_ml and lesion_ml / max(volume_ml, lesion_ml)
            name = self.names.get(label, "") if label else OUTSIDE
            rows.append(Region(self.name, label, name, volume_ml, lesion_ml, share, wmh_ml))
        return rows

    def _load_ml(self, lesions: Lesions) -> dict[int, float]:
        """In the mask's own voxels, so that none of it is lost between thick slices."""
        under = (self.labels if lesions.drawn_on == "scan" else self.labels_on(lesions.grid))[lesions.mask]
        voxel_mm3 = lesions.grid.voxel_volume_mm3
        return label_volumes_ml(under, voxel_mm3) | {0: int(np.count_nonzero(under == 0)) * voxel_mm3 / 1000}

    def _ml(self, mask: np.ndarray) -> float:
        return int(np.count_nonzero(mask)) * self.visit.scan.grid.voxel_volume_mm3 / 1000

    @cached_property
    def _sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels of some of the template's voxels, and whether each is in the scan's view."""
        labels, grid = self.template
        voxels = np.flatnonzero(labels)
        voxels = voxels[spread_sample(len(voxels), _POINTS)]
        points_mm = grid.to_world(np.column_stack(np.unravel_index(voxels, grid.shape)))
        return labels.ravel()[voxels], self.visit.shows(self.to_scan(points_mm))


def _completed(seen_ml: float, share_in_view: float) -> float | None:
    """Up to a tenth out of view is completed in the template's proportion. More would be a guess."""
    return float(seen_ml / share_in_view) if share_in_view >= _LEAST_IN_VIEW else None
