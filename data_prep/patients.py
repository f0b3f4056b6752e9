"""MONAI transforms that make a healthy, labelled T1 head look like a patient's scan.

Labels have Neuromorphometrics ids, and lie on the image's grid.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from monai.config import KeysCollection

from clinmorph import geometry
from clinmorph.atlas.labels import TISSUES, VENTRICLE_IDS, tissue_classes
from clinmorph.geometry import Grid, resample, resample_labels
from clinmorph.geometry.filters import shrink, smooth
from data_prep.slices import SeededTransform
from data_prep.volumes import as_labels, as_scan, as_volume

__all__ = ["RandAnatomyd", "RandContrastd", "RandSkullStripd"]

_CORTEX, _WHITE_MATTER = TISSUES.index("cortex"), TISSUES.index("white matter")
_LATERAL_VENTRICLE = TISSUES.index("lateral ventricle")
_VENTRICLES = [index for index, name in enumerate(TISSUES) if "ventricle" in name]
_GREY_NUCLEI = [
    TISSUES.index(name) for name in ("caudate", "putamen", "accumbens", "hippocampus", "amygdala")
]

# Ranges of brightness for fluid, white matter, lesions and the scalp, where grey matter is 1.
_CONTRASTS = {
    "flair": ((0.03, 0.3), (0.68, 0.98), (1.2, 1.9), (0.3, 1.2)),
    "t2": ((1.7, 2.6), (0.62, 0.85), (1.2, 1.8), (0.4, 1.3)),
}


class _LabelledTransform(SeededTransform):
    def __init__(self, keys: KeysCollection, label_key: str, prob: float) -> None:
        super().__init__(keys, prob)
        self.label_key = label_key


class RandAnatomyd(_LabelledTransform):
    """Deform image and labels smoothly, and swell the ventricles in a share `enlarged` of the samples."""

    def __init__(
        self,
        keys: KeysCollection,
        label_key: str = "labels",
        prob: float = 0.8,
        warp_mm: float = 1.5,
        enlarged: float = 0.55,
        swelling_mm: float = 9.0,
    ) -> None:
        super().__init__(keys, label_key, prob)
        self.warp_mm, self.enlarged, self.swelling_mm = warp_mm, enlarged, swelling_mm

    def change(
        self, key: Hashable, sample: Mapping[Hashable, Any], rng: np.random.Generator
    ) -> dict[Hashable, Any]:
        scan, labels = as_scan(sample[key]), as_labels(sample[self.label_key])
        ventricles, grid = shrink(np.isin(labels, VENTRICLE_IDS), scan.grid, 4.0)
        vectors_mm = np.stack([self.warp_mm * _noise(grid, 28.0, rng) for _ in range(3)], -1)
        mapping = geometry.Mapping.from_displacement(grid, vectors_mm)
        if rng.random() < self.enlarged and ventricles.any():
            # Points that look towards the ventricles' middle find ventricle. Two halves do not fold.
            slopes = np.gradient(np.sqrt(smooth(ventricles, grid, 7.0) + 0.01), *grid.spacing_mm)
            inwards = np.stack(slopes, -1) @ grid.directions.T
            inwards *= rng.uniform(0.15, 1) * self.swelling_mm / 2 / np.linalg.norm(inwards, axis=-1).max()
            inwards *= np.clip(1 + 0.25 * _noise(grid, 40.0, rng), 0.3, 1.5)[..., None]
            half = geometry.Mapping.from_displacement(grid, inwards)
            mapping = mapping.then(half).then(half)
        return {
            key: as_volume(resample(scan.data, scan.grid, scan.grid, mapping), scan.grid),
            self.label_key: as_volume(resample_labels(labels, scan.grid, scan.grid, mapping), scan.grid),
        }


class RandContrastd(_LabelledTransform):
    """Give a T1 image the look of FLAIR or T2, with lesions in a share `lesions` of the samples.

    Intensities are mapped, and only touched up from the labels, so texture and partial volumes stay real.
    """

    def __init__(
        self,
        keys: KeysCollection,
        label_key: str = "labels",
        flair: float = 0.55,
        t2: float = 0.15,
        lesions: float = 0.7,
    ) -> None:
        super().__init__(keys, label_key, 1.0)
        self.flair, self.t2, self.lesions = flair, t2, lesions

    def change(
        self, key: Hashable, sample: Mapping[Hashable, Any], rng: np.random.Generator
    ) -> dict[Hashable, Any]:
        scan, tissues = as_scan(sample[key]), tissue_classes(as_labels(sample[self.label_key]))
        grid = scan.grid
        # Each interpolation so far has blurred it, and real slices are sharp in plane.
        t1 = np.maximum(scan.data + rng.uniform(0, 1.2) * (scan.data - smooth(scan.data, grid, 1.6)), 0)
        t1_levels = [
            float(np.percentile(t1[tissues == tissue], percent)) if (tissues == tissue).any() else np.nan
            for tissue, percent in ((_LATERAL_VENTRICLE, 40), (_CORTEX, 55), (_WHITE_MATTER, 50))
        ]
        if not t1_levels[0] < t1_levels[1] < t1_levels[2]:
            return {}  # not a T1 image: it keeps its own contrast
        draw = rng.random()
        image, lesion = t1, t1_levels[1] * rng.uniform(0.7, 1.1)
        if draw < self.flair + self.t2:
            ranges = _CONTRASTS["flair" if draw < self.flair else "t2"]
            fluid, white, lesion, scalp = (rng.uniform(*limits) for limits in ranges)
            partial = t1_levels[0] + rng.uniform(0.1, 0.55) * (t1_levels[1] - t1_levels[0])
            brain = np.interp(t1, [partial, *t1_levels[1:]], [fluid, 1, white]).astype(np.float32)
            # T1 shows the deep nuclei and narrow ventricles more faintly than these contrasts do.
            for members, level in (
                (np.isin(tissues, _GREY_NUCLEI), 1),
                (np.isin(tissues, _VENTRICLES), fluid),
            ):
                brain += rng.uniform(0, 0.7) * smooth(members, grid, 1.0) * (level - brain)
            inside = np.clip(2.5 * smooth(tissues > 0, grid, 2.0), 0, 1)
            image = inside * brain + (1 - inside) * scalp * t1 / t1_levels[2]
        if rng.random() < self.lesions:
            share = _lesions(tissues, grid, rng)
            image = image + share * (lesion - image)
        return {key: as_volume(image.astype(np.float32), grid)}


class RandSkullStripd(_LabelledTransform):
    """Zero all but the brain and a random margin. The labels may lie on another grid than the image."""

    def __init__(self, keys: KeysCollection, label_key: str = "labels", prob: float = 0.25) -> None:
        super().__init__(keys, label_key, prob)

    def change(
        self, key: Hashable, sample: Mapping[Hashable, Any], rng: np.random.Generator
    ) -> dict[Hashable, Any]:
        scan, labels = as_scan(sample[key]), as_scan(sample[self.label_key])
        brain = resample(smooth(labels.data > 0, labels.grid, 2.5), labels.grid, scan.grid)
        return {key: as_volume(scan.data * (brain > rng.uniform(0.15, 0.45)), scan.grid)}


def _noise(grid: Grid, size_mm: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise of unit variance, with blobs of about `size_mm`."""
    coarse = grid.with_spacing(size_mm / 2)
    noise = smooth(rng.standard_normal(coarse.shape, np.float32), coarse, size_mm / 3)
    return resample(noise / noise.std(), coarse, grid)


def _lesions(tissues: np.ndarray, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """Each voxel's share of lesion: spots in the white matter, which merge about the ventricles."""
    near = np.minimum(smooth(tissues == _LATERAL_VENTRICLE, grid, 5.0) / 0.15, 1)
    risk = _noise(grid, rng.uniform(7, 14), rng) + rng.uniform(1, 3) * near - rng.uniform(1.8, 3)
    return np.clip(2 * risk, 0, 1) * np.clip(1.5 * smooth(tissues == _WHITE_MATTER, grid, 1.2) - 0.3, 0, 1)
