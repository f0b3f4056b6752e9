"""A finished registration, with the images and the measurements that follow from it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from PIL import Image

from clinmorph.atlas import Atlas, Target
from clinmorph.atlas.labels import OUTER_FLUID_IDS, VENTRICLE_IDS, tissue_classes
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.geometry.fine_grids import resample_finely
from clinmorph.pictures.mosaic import as_png, mosaic, telling_views
from clinmorph.pictures.views import View
from clinmorph.plan import Plan, require_link
from clinmorph.results.lesion_table import Lesion, lesion_rows
from clinmorph.results.quality import Quality
from clinmorph.results.regions import Region
from clinmorph.results.volumes import Division
from clinmorph.runtime.thread_limit import limited_threads
from clinmorph.segmentation import Segmentation
from clinmorph.segmentation.fusion import fused
from clinmorph.segmentation.naming import named_labels
from clinmorph.segmentation.wmh import Hyperintensities
from clinmorph.solvers.affine.poses import pose_warnings
from clinmorph.solvers.atlas_views import views_of
from clinmorph.visit import Lesions, OtherSequence, Visit

if TYPE_CHECKING:
    from clinmorph.atlas.parcellations import Parcellation

NOTEBOOK_PIXELS = 240
_NO_SEGMENTER = (
    "This tissue bundle is from before version 0.4.0, and finds neither the skull nor the sulci. "
    "Its other volumes are those of the atlas's labels, with the sulci counted as cortex."
)


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of one scan, which `clinmorph.register` returns. Its images are computed when asked for.

    Attributes:
        start: the affine step's mapping.
        mapping: takes points of the scan to points of the atlas (RAS, millimetres).
        found: what the tissue network found, if the target is an atlas.
        seconds: wall-clock time by stage.
        contrasts: of the `scan` and of each sequence, as `contrast_name` gives them.
        hyperintensities: those of the first FLAIR among them.
        threads: the limit that it was registered with, which `save` keeps to.
    """

    visit: Visit
    plan: Plan
    start: Mapping
    mapping: Mapping
    quality: Quality
    found: Segmentation | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    contrasts: dict[str, str] = field(default_factory=dict)
    hyperintensities: Hyperintensities | None = None
    threads: int | None = None

    def __repr__(self) -> str:
        shape = "x".join(map(str, self.scan.grid.shape))
        return described(self, f"of a {shape} scan to the {self.atlas.noun}")

    def _repr_png_(self) -> bytes:
        views = telling_views(self.scan, NOTEBOOK_PIXELS, self.labels, isinstance(self.atlas, Atlas))
        return as_png(self.picture(views))

    def picture(self, views: Sequence[View]) -> Image.Image:
        """These slices with the labels' outlines, and in red the hyperintensities and the user's lesions."""
        masks = [mask for mask in (self.wmh, self.lesions) if mask is not None]
        warped, lesions = (
            self.atlas_in_scan if self.labels is None else None,
            np.any(masks, 0) if masks else None,
        )
        return mosaic(self.scan, views, self.labels, warped, isinstance(self.atlas, Atlas), lesions)

    def image(self, name: str) -> nib.Nifti1Image:
        """As a nibabel image, what `save` writes to `name`.nii.gz, such as `labels` or `scan_in_atlas`."""
        from clinmorph.results.saving import image_of

        return image_of(self, name)

    def save(self, folder: str | os.PathLike[str], *, bids: bool = False, overwrite: bool = False) -> None:
        """Write the result folder, whole or not at all. It replaces an earlier result that is unchanged.

        With `bids`, its subfolder `bids` is a BIDS derivatives data set, unless the registration has failed.
        Any other file in the way raises InputError, unless `overwrite` is set.
        """
        from clinmorph.results.saving import save  # a caller who never saves needs no templates

        with limited_threads(self.threads):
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
    def segmentation(self) -> np.ndarray | None:
        """What the scan shows, on its grid, with the atlas's ids and 1 for the fluid about the brain."""
        return self.visit.in_view(self._segmented(self.scan.grid)) if self.is_segmented else None

    @cached_property
    def brain_mask(self) -> np.ndarray | None:
        """On the scan's grid: tissue and ventricles. None for a target that is no atlas."""
        return self._anatomy.labels > 0 if isinstance(self.atlas, Atlas) else None

    @property
    def volumes_ml(self) -> dict[int, float | None]:
        """By label; None if over a tenth of one is out of view. A slice stands for its gap too."""
        return {} if self.atlas.labels is None else self._anatomy.volumes_ml

    @property
    def brain_ml(self) -> float | None:
        return None if self.brain_mask is None else self._anatomy.whole_ml(self.brain_mask)

    @property
    def ventricles_ml(self) -> float | None:
        """All four, with the temporal horns."""
        parts = [self.volumes_ml.get(label, 0.0) for label in VENTRICLE_IDS]
        return sum(filter(None, parts)) if isinstance(self.atlas, Atlas) and None not in parts else None

    @cached_property
    def intracranial_ml(self) -> float | None:
        """All that lies inside the skull, if the scan shows one and the tissue bundle can find it."""
        if self.segmentation is None or self.is_stripped or not isinstance(self.atlas, Atlas):
            return None
        return self._anatomy.whole_ml(self.segmentation > 0, views_of(self.atlas).cranium_mm)

    @cached_property
    def is_stripped(self) -> bool:
        """Whether the scan is blank where the atlas has its scalp."""
        return views_of(self.atlas).is_stripped(self.visit.working, self.start)

    @property
    def wmh(self) -> np.ndarray | None:
        """The white-matter hyperintensities on the scan's grid, if the visit has a FLAIR."""
        return None if self.wmh_probability is None else self.wmh_probability >= 0.5

    @cached_property
    def wmh_probability(self) -> np.ndarray | None:
        if (found := self.hyperintensities) is None or found.drawn_on == "scan":
            return None if found is None else found.probability
        probability = resample(found.probability, found.grid, self.scan.grid)
        return probability if self.lesions is None else probability * ~self.lesions

    @property
    def wmh_ml(self) -> float | None:
        return None if self.hyperintensities is None else self.hyperintensities.volume_ml

    @cached_property
    def wmh_lesions(self) -> list[Lesion] | None:
        """The rows of wmh.csv, the largest first."""
        if self.hyperintensities is None or self.found is None or not isinstance(self.atlas, Atlas):
            return None
        return lesion_rows(self.hyperintensities, self.found, self.atlas, self.mapping)

    @property
    def not_measured(self) -> dict[str, str]:
        """For a head on an atlas, why each of its main volumes that is None is so."""
        if not isinstance(self.atlas, Atlas):
            return {}
        out_of_view = "Over a tenth of the brain is out of view."
        no_size = out_of_view if self.is_segmented else _NO_SEGMENTER
        reasons = {
            "brain_ml": out_of_view,
            "intracranial_ml": "The scan shows no skull." if self.is_stripped else no_size,
            "wmh_ml": "White-matter hyperintensities need a FLAIR, and the visit has none.",
        }
        return {name: reason for name, reason in reasons.items() if getattr(self, name) is None}

    @property
    def parcellations(self) -> dict[str, np.ndarray]:
        """Each parcellation's labels on the scan's grid, by its name."""
        return {one.name: one.labels for one in self._divisions}

    @cached_property
    def regions(self) -> list[Region]:
        """The rows of regions.csv: of the parcellations, or else of the atlas's own labels."""
        if self.atlas.labels is None or self.scan.grid.ndim != 3:
            return []
        measured = self.brain_mask, self.visit.drawn, self.hyperintensities
        return [row for one in self._divisions or [self._anatomy] for row in one.rows(*measured)]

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
        return self.mapping.then(require_link(space, self.atlas)).then(link)

    def scan_in(self, space: str) -> np.ndarray:
        to_scan = self.mapping_to(space).inverse()
        return _resampler(space)(self.scan.data, self.scan.grid, self.grid_of(space), to_scan)

    def sequence_in(self, name: str, space: str) -> np.ndarray:
        sequence, to_scan = self.sequences[name], self.mapping_to(space).inverse()
        return _resampler(space)(sequence.image.data, sequence.aligned_grid, self.grid_of(space), to_scan)

    def lesions_in(self, space: str) -> np.ndarray | None:
        return self._mask_in(self.visit.drawn, space)

    def wmh_in(self, space: str) -> np.ndarray | None:
        return self._mask_in(self.hyperintensities, space)

    @property
    def is_segmented(self) -> bool:
        """Whether the volumes come from the segmentation, and not from the carried labels."""
        return self.found is not None and "fluid" in self.found.classes

    def _mask_in(self, mask: Lesions | None, space: str) -> np.ndarray | None:
        if mask is None:
            return None
        return mask.on(self.grid_of(space), self.mapping_to(space), _resampler(space))

    @cached_property
    def _fused(self) -> Segmentation:
        assert self.found is not None and isinstance(self.atlas, Atlas)
        return fused(self.found, self.atlas, self.mapping)

    def _segmented(self, grid: Grid) -> np.ndarray:
        assert self.atlas.labels is not None
        tissue_of_id = tissue_classes(np.arange(256))
        return named_labels(self._fused, self.atlas.labels, tissue_of_id, self.atlas.grid, grid, self.mapping)

    @cached_property
    def _anatomy(self) -> Division:
        """The atlas's own regions: from the segmentation, or without one as the mapping carries them."""

        def labels_on(grid: Grid) -> np.ndarray:
            known = self.segmentation if self.is_segmented else self.labels
            labels_on = (
                self._segmented if self.is_segmented else partial(atlas.labels_on, mapping=self.mapping)
            )
            labels = known if known is not None and grid is self.scan.grid else labels_on(grid)
            return _without_fluid(labels) if self.is_segmented else labels

        atlas = self.atlas
        assert atlas.labels is not None
        template = atlas.labels, atlas.grid
        return Division(
            atlas.noun, atlas.label_names, self.visit, labels_on, template, self.mapping.inverse()
        )

    @cached_property
    def _divisions(self) -> list[Division]:
        divisions = []
        for one in self.plan.parcellations:
            mapping = self.mapping.then(require_link(one.name, self.atlas)).then(one.space.from_atlas)

            def labels_on(grid: Grid, one: "Parcellation" = one, mapping: Mapping = mapping) -> np.ndarray:
                if not self.is_segmented or one.tissue_of_id is None:
                    return resample_labels(one.labels, one.grid, grid, mapping)
                return _without_fluid(
                    named_labels(self._fused, one.labels, one.tissue_of_id, one.grid, grid, mapping)
                )

            brain = self.brain_mask if self.is_segmented else None
            template = one.labels, one.grid
            divisions.append(
                Division(one.name, one.names, self.visit, labels_on, template, mapping.inverse(), brain)
            )
        return divisions


def described(result: Any, what: str) -> str:
    """A few lines on a `Registration` or a `SavedResult`."""
    names = ("brain_ml", "intracranial_ml", "ventricles_ml", "wmh_ml")
    volumes = ", ".join(f"{name}={ml:.1f}" for name in names if (ml := getattr(result, name)) is not None)
    lines = [f"{type(result).__name__} {what} by {result.method}: {result.quality.status}."]
    return "<" + "\n  ".join(filter(None, [*lines, *result.quality.reasons, volumes])) + ">"


def _resampler(space: str) -> Callable[..., np.ndarray]:
    return resample if space in ("scan", "atlas") else resample_finely


def _without_fluid(labels: np.ndarray) -> np.ndarray:
    return labels * (labels != OUTER_FLUID_IDS[0])
