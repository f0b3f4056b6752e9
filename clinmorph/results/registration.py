"""A finished registration, with the images and the measurements that follow from it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.plan import Plan, require_link
from clinmorph.results.quality import Quality
from clinmorph.results.regions import Region, label_volumes_ml, region_rows
from clinmorph.results.volumes import Coverage, completed_ml
from clinmorph.segmentation import Segmentation
from clinmorph.solvers.affine.poses import pose_warnings
from clinmorph.visit import OtherSequence, Visit

# A skull's inside after the affine step, over the atlas's brain: `python -m benchmarks.spaces intracranial`.
INTRACRANIAL_PER_BRAIN = 1.09


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of one scan, which `clinmorph.register` returns. Its images are computed when asked for.

    Attributes:
        start: the affine step's mapping.
        mapping: takes points of the scan to points of the atlas (RAS, millimetres).
        found: what the tissue network found, if the target is an atlas.
        seconds: wall-clock time by stage.
    """

    visit: Visit
    plan: Plan
    start: Mapping
    mapping: Mapping
    quality: Quality
    found: Segmentation | None = None
    seconds: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        shape = "x".join(map(str, self.scan.grid.shape))
        verdict = " ".join([f"{self.quality.status}.", *self.quality.reasons])
        return f"<Registration of a {shape} scan to the {self.atlas.noun} by {self.method}: {verdict}>"

    def save(self, folder: str | os.PathLike[str], *, bids: bool = False, overwrite: bool = False) -> None:
        """Write the result folder, whole or not at all. It replaces an earlier result that is unchanged.

        With `bids`, the folder is also a BIDS derivatives data set, unless the registration has failed.
        Any other file in the way raises InputError, unless `overwrite` is set.
        """
        from clinmorph.results.saving import save  # a caller who never saves needs no templates

        save(self, Path(folder), bids, overwrite)

    @property
    def scan(self) -> Scan:
        return self.visit.scan

    @property
    def sequences(self) -> dict[str, OtherSequence]:
        return self.visit.sequences

    @property
    def lesions(self) -> np.ndarray | None:
        """The user's mask, on the scan's grid."""
        return self.visit.lesions

    @property
    def atlas(self) -> Target:
        return self.plan.target

    @property
    def method(self) -> str:
        return self.plan.method

    @property
    def settings(self) -> dict[str, Any]:
        """The options that were used, with any choice of the target's series and volume."""
        plan, options = self.plan, self.plan.options
        chosen = {
            f"{role}_{word}": value
            for role, image in plan.target_inputs.items()
            for word, value in (("series", image.series), ("volume", image.volume))
            if value is not None
        }
        return {
            "refine": plan.refine,
            "preset": options.preset,
            "device": options.device,
            "seed": options.seed,
            **chosen,
        }

    @property
    def weight_hashes(self) -> dict[str, str]:
        """A method's only bundle goes by its own name, and the others by their roles."""
        models = self.plan.options.models.items()
        return {
            model.metadata["name"] if role == self.method else role: model.sha256 for role, model in models
        }

    @property
    def warnings(self) -> list[str]:
        """What was assumed in reading each input, and what the anatomy says against a header."""
        return [
            *self.scan.warnings,
            *pose_warnings(self.start),
            *(f"Target: {text}" for text in self.atlas.image.warnings),
            *(f"Parcellation {one.name}: {text}" for one in self.plan.parcellations for text in one.warnings),
        ]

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
    def volumes_ml(self) -> dict[int, float | None]:
        """By label; None if over a tenth of one is out of view. A slice stands for its gap too."""
        return {} if self.labels is None else self._coverage.volumes_ml(self.labels, self.scan.grid)

    @cached_property
    def _coverage(self) -> Coverage:
        assert self.atlas.labels is not None
        return Coverage.of(self.atlas.labels, self.atlas.grid, self.mapping.inverse(), self.scan.grid)

    @cached_property
    def brain_mask(self) -> np.ndarray | None:
        """On the scan's grid: every voxel with one of an atlas's labels. None for another target."""
        return None if not isinstance(self.atlas, Atlas) or self.labels is None else self.labels > 0

    @property
    def brain_ml(self) -> float | None:
        """Tissue and ventricles: the volume of `brain_mask`, completed as `volumes_ml` are."""
        if self.brain_mask is None:
            return None
        seen_ml = int(np.count_nonzero(self.brain_mask)) * self.scan.grid.voxel_volume_mm3 / 1000
        return completed_ml(seen_ml, self._coverage.whole)

    @property
    def intracranial_ml(self) -> float | None:
        """Estimated from how much the affine step enlarges the head, so None after a rigid one."""
        scales = np.linalg.svd(self.mapping.affine[:-1, :-1], compute_uv=False)
        if not isinstance(self.atlas, Atlas) or np.allclose(scales, 1, atol=1e-4):
            return None
        atlas_brain_ml = np.count_nonzero(self.atlas.brain) * self.atlas.grid.voxel_volume_mm3 / 1000
        return float(INTRACRANIAL_PER_BRAIN * atlas_brain_ml / scales.prod())

    @cached_property
    def parcellations(self) -> dict[str, np.ndarray]:
        """Each parcellation's labels on the scan's grid, by its name."""
        return {one.name: one.labels_on(self.scan.grid, self.mapping) for one in self.plan.parcellations}

    @cached_property
    def regions(self) -> list[Region]:
        """The rows of regions.csv: of the parcellations, or else of the atlas's own labels."""
        if self.labels is None or self.scan.grid.ndim != 3:
            return []
        if not self.plan.parcellations:
            return self._regions(
                self.atlas.noun, self.atlas.label_names, self.labels, self.volumes_ml, self.atlas.labels_on
            )
        rows = []
        for one in self.plan.parcellations:
            labels, to_scan = self.parcellations[one.name], self.mapping.then(one.space.from_atlas).inverse()
            coverage = Coverage.of(one.labels, one.grid, to_scan, self.scan.grid)
            volumes_ml = coverage.volumes_ml(labels, self.scan.grid)
            rows += self._regions(one.name, one.names, labels, volumes_ml, one.labels_on)
        return rows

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
        drawn = self.visit.drawn
        return None if drawn is None else drawn.on(self.grid_of(space), self.mapping_to(space))

    def _regions(
        self,
        parcellation: str,
        names: dict[int, str],
        labels: np.ndarray,
        volumes_ml: dict[int, float | None],
        labels_on: Callable[[Grid, Mapping], np.ndarray],
    ) -> list[Region]:
        voxel_mm3, drawn = self.scan.grid.voxel_volume_mm3, self.visit.drawn
        if drawn is None or self.lesions is None:
            return region_rows(parcellation, names, volumes_ml, None)
        # In the mask's own voxels, so that none of it is lost between thick slices.
        under = (labels if drawn.drawn_on == "scan" else labels_on(drawn.grid, self.mapping))[drawn.mask]
        lesions_ml = label_volumes_ml(under, drawn.grid.voxel_volume_mm3)
        lesions_ml[0] = int(np.count_nonzero(under == 0)) * drawn.grid.voxel_volume_mm3 / 1000
        counted = self.lesions if self.brain_mask is None else self.brain_mask | self.lesions
        outside_ml = int(np.count_nonzero(counted & (labels == 0))) * voxel_mm3 / 1000
        return region_rows(parcellation, names, volumes_ml | {0: max(outside_ml, lesions_ml[0])}, lesions_ml)
