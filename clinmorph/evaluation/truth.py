"""A case's scan and the masks drawn on it."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from clinmorph.atlas.labels import (
    CORTEX_IDS,
    LOBAR_WHITE_MATTER_IDS,
    OUTER_FLUID_IDS,
    VENTRICLE_IDS,
    merge_white_matter,
)
from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.io.cohorts import Case
from clinmorph.runtime.input_warnings import Warn

_FREESURFER_WHITE_MATTER_IDS = (2, 41)


@dataclass(frozen=True)
class Truth:
    """`masks` holds those of brain, ventricles, lesions and wmh that are known, on the scan's grid."""

    scan: Scan
    labels: np.ndarray | None = None
    masks: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def acquired(self) -> np.ndarray | None:
        return None if self.scan.weights is None else self.scan.weights > 0.5


def read_truth(case: Case, anatomical: bool, warn: Warn) -> Truth:
    """With `anatomical` ids (Neuromorphometrics), the labels also stand in for missing masks."""

    def about(kind: str) -> Warn:
        return lambda text: warn(f"The truth's {kind}: {text}")

    scan = case.read_scan(warn=warn)
    if (confidence := case.read_mask("confidence", scan, warn=about("confidence"))) is not None:
        scan = Scan(scan.data, scan.grid, scan.slice_axis, weights=confidence)
    labels, masks = case.read_labels(scan, warn=about("labels")), {}
    if labels is not None and anatomical:
        if all((labels == i).sum() > 0.05 * np.count_nonzero(labels) for i in _FREESURFER_WHITE_MATTER_IDS):
            raise InputError(
                f"{case.files['labels']} seems to hold FreeSurfer's ids, but the atlas has those of "
                "Neuromorphometrics. Convert them, or give masks in the columns ventricles and brain."
            )
        labels = with_merged_white_matter(labels)
        masks["ventricles"] = np.isin(labels, VENTRICLE_IDS)
        if np.isin(labels, CORTEX_IDS).any():  # a few labelled structures are no brain mask
            masks["brain"] = ~np.isin(labels, (0, *OUTER_FLUID_IDS))
    for name in ("brain", "ventricles", "lesions", "wmh"):
        if (mask := case.read_mask(name, scan, warn=about(name))) is not None:
            masks[name] = mask >= 0.5
    return Truth(scan, labels, masks)


def with_merged_white_matter(labels: np.ndarray) -> np.ndarray:
    """Lobar white matter as 44 and 45. The corpus callosum takes the side of the nearest cortex."""
    if not np.isin(labels, LOBAR_WHITE_MATTER_IDS).any():
        return labels
    nearest = ndimage.distance_transform_edt(
        ~np.isin(labels, CORTEX_IDS), return_distances=False, return_indices=True
    )
    return merge_white_matter(labels, labels[tuple(nearest)] % 2 == 0)
