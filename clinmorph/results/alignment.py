"""A scan, an atlas and the mapping between them, with the images that follow."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.results.quality import Quality
from clinmorph.results.regions import Region, label_volumes_ml, region_rows
from clinmorph.results.study import require_link
from clinmorph.results.visit import Lesions, OtherSequence

if TYPE_CHECKING:
    from clinmorph.atlas.parcellations import Parcellation

# A skull's inside after the affine step, over the atlas's brain: `python -m benchmarks.spaces intracranial`.
INTRACRANIAL_PER_BRAIN = 1.09


@dataclass(frozen=True, eq=False)
class Alignment:
    """The part of a `Registration` that is in memory. Its images are computed when first asked for.

    Attributes:
        mapping: takes points of the scan to points of the atlas (RAS, millimetres).
        start: the affine step's mapping.
        seconds: wall-clock time by stage.
        lesions: the mask that was left out, on the scan's grid.
        sequences: the visit's other sequences, as `with1`, `with2` and so on.
        spaces: the standard spaces that `save` writes.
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
    sequences: dict[str, OtherSequence] = field(default_factory=dict)
    spaces: tuple[str, ...] = ()
    _parcellations: tuple["Parcellation", ...] = field(default=(), repr=False)
    _drawn: Lesions | None = field(default=None, repr=False)
    _file_names: dict[str, str] = field(default_factory=dict, repr=False)

    @property
    def warnings(self) -> list[str]:
        """What was assumed in reading each input, and what the anatomy says against a header."""
        return [
            *self.scan.warnings,
            *(f"Target: {text}" for text in self.atlas.image.warnings),
            *(f"Parcellation {one.name}: {text}" for one in self._parcellations for text in one.warnings),
        ]

    @property
    def drawn_lesions(self) -> Lesions | None:
        """The mask on the voxels of the image that it was drawn on."""
        if self._drawn is not None or self.lesions is None:
            return self._drawn
        return Lesions(self.lesions, self.scan.grid)

    @cached_property
    def labels(self) -> np.ndarray | None:
        """The atlas's labels on the scan's grid, or None if the target has none."""
        return None if self.atlas.labels is None else self.atlas.labels_on(self.scan.grid, self.mapping)

    @cached_property
    def atlas_in_scan(self) -> np.ndarray:
        return resample(self.atlas.image.data, self.atlas.grid, self.scan.grid, self.mapping)

    @cached_property
    def scan_in_atlas(self) -> np.ndarray:
        return self.scan_in("atlas")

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
        return self.lesions_in("atlas")

    @cached_property
    def volumes_ml(self) -> dict[int, float]:
        """The volume of each label in the scan. A slice stands for the gap beside it too."""
        return {} if self.labels is None else label_volumes_ml(self.labels, self.scan.grid.voxel_volume_mm3)

    @cached_property
    def brain_mask(self) -> np.ndarray | None:
        """On the scan's grid: every voxel with one of an atlas's labels. None for another target."""
        return None if self.atlas.brain is None or self.labels is None else self.labels > 0

    @property
    def brain_ml(self) -> float | None:
        """The volume of `brain_mask`: tissue and ventricles, as far as the scan shows them."""
        return None if self.atlas.brain is None else sum(self.volumes_ml.values())

    @property
    def intracranial_ml(self) -> float | None:
        """Estimated from how much the affine step enlarges the head, so None after a rigid one."""
        scales = np.linalg.svd(self.mapping.affine[:-1, :-1], compute_uv=False)
        if self.atlas.brain is None or np.allclose(scales, 1, atol=1e-4):
            return None
        atlas_brain_ml = np.count_nonzero(self.atlas.brain) * self.atlas.grid.voxel_volume_mm3 / 1000
        return float(INTRACRANIAL_PER_BRAIN * atlas_brain_ml / scales.prod())

    @cached_property
    def parcellations(self) -> dict[str, np.ndarray]:
        """Each parcellation's labels on the scan's grid, by its name."""
        return {one.name: one.labels_on(self.scan.grid, self.mapping) for one in self._parcellations}

    @cached_property
    def regions(self) -> list[Region]:
        """The rows of regions.csv: of the parcellations, or else of the atlas's own labels."""
        if self.labels is None or self.scan.grid.ndim != 3:
            return []
        if not self._parcellations:
            name = "target" if self.atlas.brain is None else "atlas"
            return self._regions(name, self.atlas.label_names, self.labels, self.atlas.labels_on)
        return [
            row
            for one in self._parcellations
            for row in self._regions(one.name, one.names, self.parcellations[one.name], one.labels_on)
        ]

    def grid_of(self, space: str) -> Grid:
        """Here and below, `space` is `scan`, `atlas` or a standard space, in `spaces` or not."""
        if space in ("scan", "atlas"):
            return self.scan.grid if space == "scan" else self.atlas.grid
        from clinmorph.atlas.spaces import space_grid

        return space_grid(space)

    def mapping_to(self, space: str) -> Mapping:
        """Takes points of the scan to points of `space`."""
        if space in ("scan", "atlas"):
            return Mapping.identity(self.mapping.ndim) if space == "scan" else self.mapping
        from clinmorph.atlas.spaces import load_space

        link = load_space(space).from_atlas
        require_link(space, self.atlas)
        return self.mapping.then(link)

    def scan_in(self, space: str) -> np.ndarray:
        return resample(self.scan.data, self.scan.grid, self.grid_of(space), self.mapping_to(space).inverse())

    def sequence_in(self, name: str, space: str) -> np.ndarray:
        sequence, to_scan = self.sequences[name], self.mapping_to(space).inverse()
        return resample(sequence.image.data, sequence.aligned_grid, self.grid_of(space), to_scan)

    def lesions_in(self, space: str) -> np.ndarray | None:
        drawn = self.drawn_lesions
        return None if drawn is None else drawn.on(self.grid_of(space), self.mapping_to(space))

    def _regions(
        self,
        parcellation: str,
        names: dict[int, str],
        labels: np.ndarray,
        labels_on: Callable[[Grid, Mapping], np.ndarray],
    ) -> list[Region]:
        voxel_mm3, drawn = self.scan.grid.voxel_volume_mm3, self.drawn_lesions
        volumes_ml = self.volumes_ml if labels is self.labels else label_volumes_ml(labels, voxel_mm3)
        if drawn is None or self.lesions is None:
            return region_rows(parcellation, names, volumes_ml, None)
        # In the mask's own voxels, so that none of it is lost between thick slices.
        under = (labels if drawn.drawn_on == "scan" else labels_on(drawn.grid, self.mapping))[drawn.mask]
        lesions_ml = label_volumes_ml(under, drawn.grid.voxel_volume_mm3)
        lesions_ml[0] = int(np.count_nonzero(under == 0)) * drawn.grid.voxel_volume_mm3 / 1000
        counted = self.lesions if self.brain_mask is None else self.brain_mask | self.lesions
        outside_ml = int(np.count_nonzero(counted & (labels == 0))) * voxel_mm3 / 1000
        return region_rows(parcellation, names, volumes_ml | {0: max(outside_ml, lesions_ml[0])}, lesions_ml)
