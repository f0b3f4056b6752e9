"""A scan, an atlas and the mapping between them, with the images that follow."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.results.quality import Quality


@dataclass(frozen=True, eq=False)
class Alignment:
    """The part of a `Registration` that is in memory. Its images are computed when first asked for.

    Attributes:
        mapping: takes points of the scan to points of the atlas (RAS, millimetres).
        start: the affine step's mapping.
        seconds: wall-clock time by stage.
        lesions: the mask that was left out, on the scan's grid.
    """

    scan: Scan
    atlas: Atlas
    mapping: Mapping
    start: Mapping
    method: str
    quality: Quality
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    weight_hashes: dict[str, str] = field(default_factory=dict)
    lesions: np.ndarray | None = None
    _versions: dict[str, str] = field(default_factory=dict, repr=False)
    _inputs: tuple[Path, ...] = field(default=(), repr=False)

    @property
    def warnings(self) -> list[str]:
        """What was assumed in reading each input, and what the anatomy says against a header."""
        return [*self.scan.warnings, *(f"Target: {text}" for text in self.atlas.image.warnings)]

    @cached_property
    def labels(self) -> np.ndarray | None:
        """The atlas's labels on the scan's grid, or None if the target has none."""
        return None if self.atlas.labels is None else self.atlas.labels_on(self.scan.grid, self.mapping)

    @cached_property
    def atlas_in_scan(self) -> np.ndarray:
        return resample(self.atlas.image.data, self.atlas.grid, self.scan.grid, self.mapping)

    @cached_property
    def scan_in_atlas(self) -> np.ndarray:
        return resample(self.scan.data, self.scan.grid, self.atlas.grid, self.mapping.inverse())

    @cached_property
    def confidence(self) -> np.ndarray:
        """On the atlas's grid: 1 where a voxel was acquired, 0 where it is interpolated."""
        return self.scan.confidence(self.atlas.grid, self.mapping.inverse())

    @cached_property
    def jacobian(self) -> np.ndarray:
        """On the atlas's grid: the scan's volume for each unit of the atlas's."""
        return self.mapping.inverse().jacobian(self.atlas.grid)

    @cached_property
    def lesions_in_atlas(self) -> np.ndarray | None:
        if self.lesions is None:
            return None
        return resample(self.lesions, self.scan.grid, self.atlas.grid, self.mapping.inverse()) >= 0.5

    @cached_property
    def volumes_ml(self) -> dict[int, float]:
        """The volume of each label in the scan. A slice stands for the gap beside it too."""
        if self.labels is None:
            return {}
        ids, counts = np.unique(self.labels[self.labels != 0], return_counts=True)
        voxel_ml = self.scan.grid.voxel_volume_mm3 / 1000
        return {int(label): int(count) * voxel_ml for label, count in zip(ids, counts, strict=True)}
