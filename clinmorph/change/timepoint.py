"""What a comparison needs of one visit. It can come from a registration, or from a saved one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import OUTER_FLUID_IDS, VENTRICLE_IDS
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.intensity import black_level, white_matter_level, with_dark_background
from clinmorph.geometry.slice_gains import with_even_slices
from clinmorph.results.quality import Quality
from clinmorph.results.registration import Registration
from clinmorph.results.saved import SavedResult
from clinmorph.solvers.atlas_views import views_of
from clinmorph.solvers.padding import find_padding, without_padding

FINE_MM = 1.2


@dataclass(frozen=True, eq=False)
class Timepoint:
    """A scan, and on its grid what was found in it.

    Attributes:
        labels: the segmentation, or the carried labels if the tissue model gave none.
        wmh: the probability of a white-matter hyperintensity, if the visit has a FLAIR.
        to_atlas: the affine part of its registration.
        masked: the user's lesion mask.
        padding: the blank ends of a resampled stack, which `scan` has filled.
    """

    scan: Scan
    labels: np.ndarray
    wmh: np.ndarray | None
    contrast: str
    is_stripped: bool
    to_atlas: Mapping
    quality: Quality
    masked: np.ndarray | None = None
    padding: np.ndarray | None = None

    @classmethod
    def of(cls, result: Registration | SavedResult, scan: Scan, atlas: Atlas) -> "Timepoint":
        labels = result.labels if result.segmentation is None else result.segmentation
        assert labels is not None
        scan = replace(scan, data=with_dark_background(scan.data))
        to_atlas = Mapping.from_affine(result.mapping.affine)
        padding = find_padding(scan, atlas, to_atlas)
        scan = with_even_slices(scan if padding is None else without_padding(scan, padding))
        is_stripped = views_of(atlas).is_stripped(scan, to_atlas)
        if (masked := result.lesions_in_atlas) is not None:
            masked = resample(masked, atlas.grid, scan.grid, result.mapping) > 0
        wmh, contrast = result.wmh_probability, result.contrasts["scan"]
        return cls(scan, labels, wmh, contrast, is_stripped, to_atlas, result.quality, masked, padding)

    @property
    def slices_mm(self) -> float:
        return float(self.scan.grid.spacing_mm.max())

    @property
    def plane(self) -> str | None:
        """Of its slices in the head, if they are thicker than its pixels."""
        if self.scan.slice_axis is None:
            return None
        across = self.to_atlas.affine[:3, :3] @ self.scan.grid.directions[:, self.scan.slice_axis]
        return ("sagittal", "coronal", "axial")[np.abs(across).argmax()]

    @cached_property
    def in_view(self) -> np.ndarray:
        return np.ones(self.scan.grid.shape, bool) if self.padding is None else ~self.padding

    @cached_property
    def ventricles(self) -> np.ndarray:
        return np.isin(self.labels, VENTRICLE_IDS)

    @cached_property
    def tissue(self) -> np.ndarray:
        tissue = (self.labels > max(OUTER_FLUID_IDS)) & ~self.ventricles
        return tissue if self.masked is None else tissue & ~self.masked

    @cached_property
    def scaled(self) -> np.ndarray:
        """The scan's voxels, with black at 0 and the tissue at 1."""
        data = self.scan.data - black_level(self.scan.data)
        return np.divide(data, np.median(data[self.tissue][::7]), out=data)

    @cached_property
    def image(self) -> Scan:
        """The same in voxels of `FINE_MM` or more."""
        return Scan(*shrink(self.scaled, self.scan.grid, FINE_MM))

    @cached_property
    def fluid_level(self) -> float:
        """The purest fluid of the ventricles, over the brightness of the tissue about them."""
        level = white_matter_level(self.image, self.share_of(self.tissue) > 0.9)
        share = self.share_of(self.ventricles)
        ratios = (smooth(self.image.data, self.image.grid, 1.0) / level)[share >= share.max() / 2]
        return float(np.percentile(ratios, 5 if np.median(ratios) < 1 else 95))

    def share_of(self, mask: np.ndarray) -> np.ndarray:
        """A mask of the scan's voxels, on the grid of `image`."""
        return shrink(mask, self.scan.grid, FINE_MM)[0]
