"""MONAI transforms that reshape a labelled head: other ventricles, atrophy, and a tumour's mass effect.

Labels have Neuromorphometrics ids. Each deformation takes points of the new head to points of the old one.
"""

from collections.abc import Hashable

import numpy as np
from monai.config import KeysCollection
from scipy.ndimage import distance_transform_edt

from clinmorph.atlas.labels import OUTER_FLUID_IDS, TISSUES, VENTRICLE_IDS, tissue_classes
from clinmorph.geometry import Grid, Mapping, resample, resample_labels
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.sampling import sample_points
from data_prep.base import Changes, Item, SeededTransform
from data_prep.synthesis.noise import smooth_noise, unit
from data_prep.volumes import as_labels, as_scan, as_volume, grid_of

TEMPORAL_HORN_IDS = (49, 50)
_THIRD_VENTRICLE_ID, _FOURTH_VENTRICLE_ID = 4, 11
_STEP_MM = 1.0  # short steps along a smooth velocity do not fold
_SWELLING_REACH_MM = 22.0
_NARROWING_MM = 2.5


class Deformation(SeededTransform):
    """Deforms `keys` and the labels. After `SplitTissuesd` it only adds to the key `deformation`."""

    def __init__(self, keys: KeysCollection, label_key: Hashable, prob: float) -> None:
        super().__init__(keys, prob)
        self.label_key, self.needs = label_key, (label_key,)

    def brain_labels(self, sample: Item, spacing_mm: float) -> tuple[np.ndarray, Grid]:
        """The labels as they lie by now, on a grid about the brain."""
        labels, grid = as_labels(sample[self.label_key]), grid_of(sample[self.label_key])
        found = [np.flatnonzero(labels.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        if not len(found[0]):
            raise ValueError(f"{self.label_key!r} is empty.")
        box = grid.cropped([slice(max(at[0] - 4, 0), at[-1] + 5) for at in found]).with_spacing(spacing_mm)
        return resample_labels(labels, grid, box, sample.get("deformation")), box

    def deformed(self, key: Hashable, sample: Item, mapping: Mapping) -> Changes:
        if "head" in sample:
            return {"deformation": mapping.then(sample.get("deformation", Mapping.identity()))}
        scan, labels = as_scan(sample[key]), sample[self.label_key]
        grid = grid_of(labels)
        return {
            key: as_volume(resample(scan.data, scan.grid, scan.grid, mapping), scan.grid, sample[key]),
            self.label_key: as_volume(resample_labels(as_labels(labels), grid, grid, mapping), grid, labels),
        }


class RandAnatomyd(Deformation):
    """Deform image and labels smoothly, and give the ventricles another size.

    Args:
        warp_mm: the standard deviation of the smooth warp.
        enlarged: the share of the samples whose ventricles swell; of the rest, `narrowed` shrink.
        swelling_mm: how far their walls move at most.
        largest_ml: their volume at most. Most get far less.
    """

    def __init__(
        self,
        keys: KeysCollection,
        label_key: Hashable = "labels",
        prob: float = 0.8,
        warp_mm: float = 1.5,
        enlarged: float = 0.55,
        swelling_mm: float = 9.0,
        largest_ml: float = 150.0,
        narrowed: float = 0.0,
    ) -> None:
        super().__init__(keys, label_key, prob)
        self.warp_mm, self.enlarged, self.swelling_mm = warp_mm, enlarged, swelling_mm
        self.largest_ml, self.narrowed = largest_ml, narrowed

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        coarse = grid_of(sample[self.label_key]).with_spacing(5.0)
        vectors_mm = np.stack([smooth_noise(coarse, 22.0, rng) for _ in range(3)], -1)
        mapping = Mapping.from_displacement(coarse, vectors_mm * self.warp_mm * rng.uniform(0.5, 1.3))
        if rng.random() < self.enlarged:
            mapping = mapping.then(self._swelling(*self.brain_labels(sample, 2.2), rng))
        elif rng.random() < self.narrowed:
            labels, grid = self.brain_labels(sample, 3.0)
            mapping = mapping.then(flow(grid, narrowing(labels, grid), rng.uniform(0.3, 1) * _NARROWING_MM))
        return self.deformed(key, sample, mapping)

    def _swelling(self, labels: np.ndarray, grid: Grid, rng: np.random.Generator) -> Mapping:
        """Points that look towards the nearest ventricle find ventricle. The septum stays thin."""
        ventricles = np.isin(labels, VENTRICLE_IDS)
        sources = ventricles & (labels != _FOURTH_VENTRICLE_ID)
        if not sources.any():
            return Mapping.identity()
        outside_mm = distance_transform_edt(~sources, grid.spacing_mm).astype(np.float32)
        # Lower inside, so that points go on past the wall and do not gather in its partial volume.
        depth_mm = smooth(outside_mm, grid, 1.5) - 5 * smooth(sources, grid, 1.5)
        speed = np.exp(-outside_mm / _SWELLING_REACH_MM + 0.25 * smooth_noise(grid, 35.0, rng))
        speed *= mobility(labels, grid) * (
            1 - 0.75 * unit(12 * smooth(labels == _THIRD_VENTRICLE_ID, grid, 5))
        )
        inwards = -gradient(depth_mm, grid)
        inwards *= (speed / np.maximum(np.linalg.norm(inwards, axis=-1), 1))[..., None]
        own_ml = ventricles.sum() * grid.voxel_volume_mm3 / 1000
        wanted_ml = own_ml + max(self.largest_ml - own_ml, 0) * rng.uniform(0.3, 1) ** 3
        steps = max(1, round(self.swelling_mm / _STEP_MM))
        return _until_full(ventricles, grid, inwards * _STEP_MM, speed > 0.02, steps, wanted_ml)


class RandHydrocephalusd(Deformation):
    """Fill the ventricles to a volume in the range `volume_ml`. The tissue beside them keeps its own volume.

    The caudates and hippocampi are flattened along the walls, as in a patient. `RandAnatomyd` stretches them.
    """

    def __init__(
        self,
        keys: KeysCollection,
        label_key: Hashable = "labels",
        prob: float = 0.2,
        volume_ml: tuple[float, float] = (40.0, 300.0),
    ) -> None:
        super().__init__(keys, label_key, prob)
        self.volume_ml = volume_ml

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        labels, grid = self.brain_labels(sample, 2.2)
        ventricles = np.isin(labels, VENTRICLE_IDS)
        if not ventricles.any():
            return {}
        sources = ventricles * np.exp(0.15 * smooth_noise(grid, 40.0, rng))
        sources[labels == _FOURTH_VENTRICLE_ID] *= rng.uniform(0, 0.3)
        sources[np.isin(labels, (_THIRD_VENTRICLE_ID, *TEMPORAL_HORN_IDS))] *= rng.uniform(1, 2.5)
        # These Gaussians sum to nearly 1 / distance, whose gradient neither spreads nor gathers.
        potential = sum(sigma_mm**2 * smooth(sources, grid, sigma_mm) for sigma_mm in (1.5, 3, 6, 12, 24))
        free = mobility(labels, grid)
        inwards = gradient(np.asarray(potential), grid) * free[..., None]
        inwards *= 2 * _STEP_MM / np.linalg.norm(inwards, axis=-1).max()
        wanted_ml = rng.uniform(*self.volume_ml)
        return self.deformed(key, sample, _until_full(ventricles, grid, inwards, free > 0, 120, wanted_ml))


class RandAtrophyd(Deformation):
    """Widen the sulci and the fluid about the brain, which label 1 marks, by up to `widening_mm` a side."""

    def __init__(
        self,
        keys: KeysCollection,
        label_key: Hashable = "labels",
        prob: float = 0.3,
        widening_mm: float = 2.5,
    ) -> None:
        super().__init__(keys, label_key, prob)
        self.widening_mm = widening_mm

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        labels, grid = self.brain_labels(sample, 2.0)
        to_fluid = gradient(np.sqrt(smooth(np.isin(labels, OUTER_FLUID_IDS), grid, 1.8) + 0.02), grid)
        speed = unit(0.75 + 0.25 * smooth_noise(grid, 40.0, rng))
        speed *= unit(2 * smooth(tissue_classes(labels) > 0, grid, 2.5))  # the skull stays
        velocity = to_fluid * (speed / np.maximum(np.linalg.norm(to_fluid, axis=-1), 0.07))[..., None]
        return self.deformed(key, sample, flow(grid, velocity, rng.uniform(0.3, 1) * self.widening_mm))


def _until_full(
    ventricles: np.ndarray,
    grid: Grid,
    step_mm: np.ndarray,
    is_moved: np.ndarray,
    steps: int,
    wanted_ml: float,
) -> Mapping:
    """Repeat a step until the points that have reached the ventricles make this volume.

    None leaves them again: on the far side lies the septum, which would swell instead.
    """
    step, voxel_ml = Mapping.from_displacement(grid, step_mm), grid.voxel_volume_mm3 / 1000
    start_mm = points_mm = grid.to_world(np.argwhere(is_moved))
    shares = sample_points(ventricles, grid, points_mm)
    for _ in range(steps):
        next_mm = step(points_mm)
        next_shares = sample_points(ventricles, grid, next_mm)
        goes_on = (shares <= 0.5) | (next_shares >= shares)
        points_mm, shares = (
            np.where(goes_on[:, None], next_mm, points_mm),
            np.where(goes_on, next_shares, shares),
        )
        if (shares > 0.5).sum() * voxel_ml >= wanted_ml:
            break
    vectors_mm = np.zeros((*grid.shape, 3), np.float32)
    vectors_mm[is_moved] = points_mm - start_mm
    return Mapping.from_displacement(grid, vectors_mm)


def gradient(values: np.ndarray, grid: Grid) -> np.ndarray:
    """World vectors, per millimetre."""
    slopes = np.stack(np.gradient(values, *grid.spacing_mm.astype(np.float32)), -1)
    return np.asarray(slopes @ np.linalg.inv(grid.directions).astype(np.float32))


def mobility(labels: np.ndarray, grid: Grid) -> np.ndarray:
    """1 deep in the brain, and 0 at the skull."""
    return unit(2.2 * smooth(labels > 0, grid, 6.0) - 1.15)


def narrowing(labels: np.ndarray, grid: Grid) -> np.ndarray:
    """A velocity, 1 at most, under which the lateral ventricles shrink."""
    is_lateral = tissue_classes(labels) == TISSUES.index("lateral ventricle")
    outwards = -gradient(np.sqrt(smooth(is_lateral, grid, 3.5) + 0.02), grid)
    return outwards / np.maximum(np.linalg.norm(outwards, axis=-1), 0.04)[..., None]


def flow(grid: Grid, velocity: np.ndarray, distance_mm: float) -> Mapping:
    """Follow a velocity of about 1 for this distance, as one field."""
    steps = max(1, int(np.ceil(distance_mm / (0.5 * grid.spacing_mm.min()))))
    step, mapping = Mapping.from_displacement(grid, velocity * (distance_mm / steps)), Mapping.identity()
    for _ in range(steps):
        mapping = mapping.then(step)
    return Mapping.from_displacement(grid, mapping.displacement_mm(grid))
