"""Slabs for a segmenter: the brain lies loose in its skull, and the labels follow the painted borders."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from clinmorph.atlas.labels import OUTER_FLUID_IDS, TISSUES, VENTRICLE_IDS, tissue_classes
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.grid import homogeneous
from data_prep.base import Item
from data_prep.synthesis.anatomy import flow
from data_prep.synthesis.heads import T1_FLUID
from data_prep.synthesis.noise import smooth_noise, unit
from data_prep.synthesis.slabs import (
    BRAIN,
    TUMOUR,
    Plane,
    RandSlabsd,
    maps_on,
    mean_shares,
    planes_through,
)
from data_prep.volumes import as_labels

_SHRUNK_CHANCE, _MOST_SHRINKAGE = 0.6, 0.05  # along an axis
_SAG_MM = 20.0  # how far from its middle lies the point to which a brain shrinks
_THINNEST_SLAB_MM = 2.5
_DEFORMATION_MM = 2.0
_DARKER = 0.12  # blur thins a gyrus; with this, a label map's painted brain keeps its volume
_BORDER_MM = 2.0  # how far a label may lie from its painted border
_AT_THE_SURFACE = [
    TISSUES.index(name) for name in ("background", "cortex", "cerebellar cortex", "brain stem")
]


class RandCranialSlabsd(RandSlabsd):
    """As `RandSlabsd`, for a network that must find the sulci and the inside of the skull.

    The brain shrinks by up to 14% in an untouched skull, so its surface says little of the skull's. Label 1
    is then all that the skull holds but the brain, if the head has that label. The sulci and the walls of the
    ventricles are labelled where they are painted: protocols differ in how much fluid they count as cortex.
    """

    field_mm = (164.0, 200.0, 170.0)

    def cut(
        self, sample: Item, grid: Grid, thickness_mm: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if "teacher" in sample:
            raise ValueError("A teacher would not follow the shrinking brain. Use RandSlabsd.")
        to_brain = _shrinking(grid.centre_mm, rng)
        if "deformation" in sample:  # one field is quicker to follow than the many that it is composed of
            box = Grid(tuple(n + 2 for n in grid.shape), grid.affine @ homogeneous(np.eye(3), -1))
            box = box.with_spacing(_DEFORMATION_MM)
            field = Mapping.from_displacement(box, sample["deformation"].displacement_mm(box))
            sample = {**sample, "deformation": field}
        labels, growth = self.labels_on(sample, Grid(grid.shape, to_brain @ grid.affine))
        dura = unit(rng.uniform(-0.1, 0.7) + 0.2 * smooth_noise(grid, 25.0, rng))
        head = _LooseBrain(Plane(sample, grid, growth, rng, _DARKER), to_brain, dura)
        count = 1 if thickness_mm < _THINNEST_SLAB_MM else 3
        planes = [head.shares(plane) for plane in planes_through(grid, thickness_mm, count)]
        middle = planes[count // 2]
        labels = _as_painted(labels, middle, grid)
        if np.isin(as_labels(sample[self.label_key]), OUTER_FLUID_IDS).any():
            labels[(labels == 0) & (middle["cranium"] > 0.5)] = OUTER_FLUID_IDS[0]
        return labels, mean_shares(planes, grid)


def _shrinking(centre_mm: np.ndarray, rng: np.random.Generator, chance: float = _SHRUNK_CHANCE) -> np.ndarray:
    """The matrix from points of a smaller brain to those of the brain as it was. It may be the identity."""
    share = _MOST_SHRINKAGE * rng.random() * (rng.random() < chance)
    scales = np.diag(1 + share * rng.uniform(0.6, 1, 3))
    fixed_mm = centre_mm + rng.uniform(-_SAG_MM, _SAG_MM, 3)
    return homogeneous(scales, fixed_mm - scales @ fixed_mm)


def real_shrinking(
    brain: np.ndarray, grid: Grid, rng: np.random.Generator, chance: float = _SHRUNK_CHANCE
) -> Mapping:
    """For a real scan, from its brain mask blurred by 2.5 mm. The fluid just outside it stretches."""
    points_mm = grid.points_mm()
    outwards_mm = Mapping.from_affine(_shrinking(grid.centre_mm, rng, chance))(points_mm) - points_mm
    outwards_mm *= unit((brain - 0.3) / 0.18)[..., None]
    distance_mm = np.linalg.norm(outwards_mm, axis=-1).max()
    return flow(grid, outwards_mm / distance_mm, distance_mm) if distance_mm > 0.1 else Mapping.identity()


@dataclass(frozen=True)
class _LooseBrain:
    brain: Plane
    to_brain: np.ndarray
    dura: np.ndarray

    def shares(self, grid: Grid) -> dict[str, np.ndarray]:
        skull = maps_on(self.brain.sample, grid)
        inside, cranium, membranes, soft = (
            skull[name] for name in ("inside", "cranium", "membranes", "soft")
        )
        shares = self.brain(Grid(grid.shape, self.to_brain @ grid.affine))
        kept = unit(np.minimum(shares["parenchyma"], inside) / (shares["inside"] + np.float32(1e-3)))
        for name in (*BRAIN, "vessel"):
            shares[name] *= kept
        solid = sum((shares[name] for name in TUMOUR if name in shares), shares["grey"] + shares["white"])
        gap = unit(inside - solid - shares["fluid"] - shares["vessel"])
        membranes, vessels = gap * membranes, gap * (1 - membranes) * unit(self.brain.tufts - 1.6)
        gap -= membranes + vessels
        shares["fluid"] += gap
        shares["t1"] += np.float32(T1_FLUID) * gap
        shares["vessel"] += skull["vessel"] + vessels + 0.5 * membranes
        soft += 0.5 * membranes + self.dura * unit(12 * cranium) * (1 - inside) * (1 - soft)
        return shares | {"soft": soft, "fat": skull["fat"], "solid brain": solid, "cranium": cranium}


def _as_painted(labels: np.ndarray, shares: dict[str, np.ndarray], grid: Grid) -> np.ndarray:
    """The brain's labels, less the fluid that they took in, and with what they left out."""
    classes, is_solid = tissue_classes(labels), shares["solid brain"] > 0.5
    is_ventricle = np.isin(labels, VENTRICLE_IDS)
    size = (1, *(2 * np.rint(_BORDER_MM / grid.spacing_mm[1:]).astype(int) + 1))
    ventricle_near = maximum_filter(labels * is_ventricle, size)
    tissue_near = maximum_filter(labels * ((classes > 0) & ~is_ventricle), size)
    painted = np.where(classes > 0, labels, tissue_near)
    painted[~is_solid & np.isin(classes, _AT_THE_SURFACE)] = 0
    return np.where(~is_solid & (classes > 0) & ~is_ventricle & (ventricle_near > 0), ventricle_near, painted)
