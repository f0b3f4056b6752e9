"""A labelled head as maps of its tissues, from which any contrast can be painted."""

from collections.abc import Hashable

import numpy as np
from monai.config import KeysCollection
from monai.transforms import MapTransform

from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.geometry import Grid, Scan
from clinmorph.geometry.filters import Banded, centres_on, filter_axes, gaussian_rows, smooth
from clinmorph.geometry.intensity import white_matter_level
from clinmorph.runtime import lanes
from data_prep.base import Changes, Item
from data_prep.synthesis.noise import unit
from data_prep.volumes import as_array, as_labels, as_scan, as_volume

# The channels of the key `head`. Blank ones follow, to fill a vector.
MAPS = (
    *("t1", "inside", "cranium", "parenchyma", "brain", "ventricle", "near", "white", "iron", "plexus"),
    *("membranes", "soft", "fat", "vessel"),
)
# Painted from the T1 map as the brain is, but outside the skull: the eyes, and the spinal canal.
BEYOND_SKULL_ID = 2
STORED_ONE = 160  # shares are uint8, with room for a T1 image's brightest voxels
# The T1 map has these values in every head. White matter is 1.
T1_FLUID, T1_GREY = 0.2, 0.65

FINE_MM = 1.25


class SplitTissuesd(MapTransform):
    """Add `head`: the maps of a T1 image with Neuromorphometrics labels on its grid.

    After it, deformations are only composed, and `RandSlabsd` interpolates once. The key `outer`, if there,
    gives the shares of soft tissue, fat and vessels; otherwise they are guessed from the image.
    """

    def __init__(self, keys: KeysCollection = "image", label_key: Hashable = "labels") -> None:
        super().__init__(keys)
        self.label_key, self.needs = label_key, (label_key,)

    def __call__(self, data: Item) -> Changes:
        image = data[self.keys[0]]
        outer = as_array(data["outer"]) if "outer" in data else None
        maps, grid = head_maps(as_scan(image), as_labels(data[self.label_key]), outer)
        return {**data, "head": as_volume(np.moveaxis(maps, -1, 0), grid, image)}


def is_t1(image: np.ndarray, labels: np.ndarray) -> bool:
    fluid, grey, white = _levels(image, tissue_classes(labels))
    return fluid < grey < white


def head_maps(scan: Scan, labels: np.ndarray, outer: np.ndarray | None = None) -> tuple[np.ndarray, Grid]:
    """`MAPS` as uint8, channels last, and their fine grid."""
    if not is_t1(scan.data, labels):
        raise ValueError("The image is no T1 with Neuromorphometrics labels: fluid < cortex < white matter.")
    grid, classes = scan.grid, tissue_classes(labels)
    has = {name: classes == index for index, name in enumerate(TISSUES)}
    flat = scan.data / white_matter_level(scan, has["white matter"])
    fluid, grey, _ = _levels(flat, classes)
    t1 = np.interp(flat, [0, fluid, min(grey, 0.95), 1, 3], [0, T1_FLUID, T1_GREY, 1, 3]).astype(np.float32)
    lateral, midline = has["lateral ventricle"], has["third and fourth ventricle"]
    inside, cranium, parenchyma = (
        unit(2.2 * smooth(mask, grid, 0.75 * grid.spacing_mm.min()) - 0.35)
        for mask in (labels > 0, (labels > 0) & (labels != BEYOND_SKULL_ID), classes > 0)
    )
    if outer is None:
        fat = unit(2.2 * (t1 - 0.45)) * (1 - inside)
        outer = np.stack([unit(2.2 * (t1 - 0.15)) * (1 - inside) - fat, fat, np.zeros_like(fat)])
    # The plexus follows the thalamus and the hippocampus. In the midline, flow looks like it.
    fissure = unit(5 * smooth(has["thalamus"] | has["hippocampus"], grid, 4.5))
    maps = {
        "inside": inside,
        "cranium": cranium,
        "parenchyma": parenchyma,
        "brain": smooth(classes > 0, grid, 2.5),
        "ventricle": lateral | midline,
        "near": unit(4 * smooth(lateral, grid, 5.0)),
        # What is solid in the fluid: falx, sinuses and nerves.
        "membranes": unit((t1 - 0.3) / (T1_GREY - 0.3)) * (1 - parenchyma),
        "white": has["white matter"] | has["cerebellar white matter"],
        "iron": smooth(has["pallidum"] + np.float32(0.4) * has["putamen"], grid, 1.2),
        "plexus": np.maximum(fissure, unit(4 * smooth(midline, grid, 2.0))),
        **dict(zip(MAPS[-3:], outer, strict=True)),
    }
    fine = grid.with_spacing(np.minimum(grid.spacing_mm, FINE_MM))
    places = centres_on(grid, fine)
    linear = [gaussian_rows(centres, n, 0) for centres, n in zip(places, grid.shape, strict=True)]
    stored = _stored(filter_axes(np.stack([t1, *(maps[name] for name in MAPS[1:])], -1), linear))
    # Linear interpolation would leave a 2 mm head far blurrier than real slices.
    sharp = [_lanczos(centres, n) for centres, n in zip(places, grid.shape, strict=True)]
    stored[..., 0] = _stored(filter_axes(t1, sharp))
    return np.pad(stored, [(0, 0)] * 3 + [(0, lanes.WIDTH - len(MAPS))]), fine


def _stored(shares: np.ndarray) -> np.ndarray:
    return np.clip(shares * np.float32(STORED_ONE) + np.float32(0.5), 0, 255).astype(np.uint8)


def _levels(image: np.ndarray, classes: np.ndarray) -> list[float]:
    """The brightness of fluid, cortex and white matter."""
    parts = (
        image[classes == TISSUES.index(name)] for name in ("lateral ventricle", "cortex", "white matter")
    )
    return [
        float(np.percentile(values, percent)) if values.size else np.nan
        for values, percent in zip(parts, (25, 55, 50), strict=True)
    ]


def _lanczos(centres: np.ndarray, length: int) -> Banded:
    distance = centres[:, None] - np.arange(length)
    weights = np.sinc(distance) * np.sinc(distance / 3) * (np.abs(distance) < 3)
    return Banded(weights / weights.sum(axis=1, keepdims=True))
