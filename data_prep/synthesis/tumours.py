"""A MONAI transform that grows a tumour: it pushes the brain aside, and has oedema, a core and a rim."""

from collections.abc import Hashable

import numpy as np
from monai.config import KeysCollection
from scipy.spatial.transform import Rotation

from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.geometry import Grid
from clinmorph.geometry.filters import smooth
from data_prep.base import Changes, Item
from data_prep.synthesis.anatomy import Deformation, flow, mobility, narrowing
from data_prep.synthesis.noise import smooth_noise, unit
from data_prep.volumes import as_volume

# The channels of the key `tumour`. Oedema spreads further in white matter than in grey.
PARTS = ("oedema in white", "oedema in grey", "solid", "enhancing", "necrosis")

# Its chance; the core's share of the whole radius; the chance of necrosis; how far oedema enters the cortex.
_KINDS = {
    "glioblastoma": (0.55, (0.45, 0.8), 0.85, (0.1, 0.85)),
    "low-grade glioma": (0.25, (0.3, 0.9), 0.15, (0.8, 1.0)),
    "metastasis": (0.2, (0.3, 0.55), 0.5, (0.0, 0.4)),
}
_SEATS = [TISSUES.index(name) for name in ("white matter", "thalamus", "putamen", "hippocampus")]
_PUSH_SHARE = (0.15, 0.6)  # of the radius
_PUSH_REACH_MM = (18.0, 40.0)
_SQUEEZE_SHARE = (0.0, 0.25)  # of the radius: how far the walls of a ventricle beside it close
_RIM_MM = (1.5, 6.0)
_EDGE_MM = (1.5, 6.0)


class RandTumourd(Deformation):
    """Deform the head about a tumour, and add `tumour`: the shares of its parts, which are painted later.

    It goes last among the deformations, since the tumour lies in the head as that is by now.

    Args:
        radius_mm: the range of its radius, oedema included. 36 mm is about 200 ml.
    """

    def __init__(
        self,
        keys: KeysCollection,
        label_key: Hashable = "labels",
        prob: float = 0.35,
        radius_mm: tuple[float, float] = (14.0, 40.0),
    ) -> None:
        super().__init__(keys, label_key, prob)
        self.radius_mm = radius_mm

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        labels, grid = self.brain_labels(sample, 3.0)
        free, classes = mobility(labels, grid), tissue_classes(labels)
        near_ventricle = smooth(classes == TISSUES.index("lateral ventricle"), grid, 12.0)
        chances = (np.isin(classes, _SEATS) * free * (near_ventricle + 0.02)).ravel().astype(np.float64)
        if not chances.any():
            raise ValueError(f"{self.label_key!r} has no white matter for a tumour to grow in.")
        seat = np.unravel_index(rng.choice(len(chances), p=chances / chances.sum()), grid.shape)
        centre_mm, radius_mm = grid.to_world(seat), rng.uniform(*self.radius_mm)

        offsets_mm = (grid.points_mm() - centre_mm).astype(np.float32)
        distance_mm = np.linalg.norm(offsets_mm, axis=-1) + 1e-3
        beyond_mm = np.maximum(distance_mm - 0.8 * radius_mm, 0)
        nearness = np.exp(-beyond_mm / rng.uniform(*_PUSH_REACH_MM))
        speed = np.minimum(distance_mm / (0.8 * radius_mm), 1) * nearness * free
        push = flow(
            grid, offsets_mm * (-speed / distance_mm)[..., None], radius_mm * rng.uniform(*_PUSH_SHARE)
        )
        closing = narrowing(labels, grid) * np.exp(-((distance_mm / (1.1 * radius_mm)) ** 2))[..., None]
        squeeze = flow(grid, closing, radius_mm * rng.uniform(*_SQUEEZE_SHARE))
        tumour = as_volume(*_parts(centre_mm, radius_mm, rng), sample[key])
        return {**self.deformed(key, sample, push.then(squeeze)), "tumour": tumour}


def _parts(centre_mm: np.ndarray, radius_mm: float, rng: np.random.Generator) -> tuple[np.ndarray, Grid]:
    kinds = list(_KINDS.values())
    _, core_share, necrosis_chance, cortex_share = kinds[rng.choice(len(kinds), p=[one[0] for one in kinds])]
    grid = Grid.centred([int(1.8 * radius_mm) + 4] * 3, 1.8, centre_mm)
    offsets_mm = (grid.points_mm() - centre_mm).astype(np.float32)

    def depth_mm(reach_mm: float, shift_mm: np.ndarray) -> np.ndarray:
        """How far inside a lobed ellipsoid each voxel is."""
        axes = Rotation.random(random_state=rng).as_matrix() * np.exp(rng.uniform(-0.25, 0.25, 3))
        distance_mm = np.linalg.norm((offsets_mm - shift_mm.astype(np.float32)) @ axes.astype("f4"), axis=-1)
        lobes_mm = rng.uniform(0.07, 0.2) * reach_mm * smooth_noise(grid, 0.55 * reach_mm, rng)
        return reach_mm - distance_mm + lobes_mm + rng.uniform(0.3, 2.0) * smooth_noise(grid, 6.0, rng)

    core_mm = radius_mm * rng.uniform(*core_share)
    oedema_depth_mm = depth_mm(radius_mm, np.zeros(3))
    core_depth_mm = depth_mm(core_mm, rng.uniform(-0.5, 0.5, 3) * (radius_mm - core_mm))
    edge_mm, in_cortex = rng.uniform(*_EDGE_MM), rng.uniform(*cortex_share)
    core = unit(core_depth_mm / 1.5 + 0.5)
    rim_mm = rng.uniform(*_RIM_MM) * np.exp(0.45 * smooth_noise(grid, 8.0, rng))
    centre = unit((core_depth_mm - rim_mm) / 1.5 + 0.5)
    patches = smooth_noise(grid, rng.uniform(4, 10), rng)
    necrosis = centre * unit(patches + rng.uniform(0, 3)) * (rng.random() < necrosis_chance)
    enhancing = (core - centre) * (rng.random() < necrosis_chance + 0.1)
    mottling = unit(1 + rng.uniform(0.03, 0.3) * (smooth_noise(grid, 8.0, rng) - 0.7))
    parts = (
        unit(oedema_depth_mm / edge_mm + 0.5) * mottling,
        unit((oedema_depth_mm - (1 - in_cortex) * 0.9 * radius_mm) / edge_mm + 0.5) * mottling,
        core - enhancing - necrosis,
        enhancing,
        necrosis,
    )
    return np.moveaxis(np.stack(parts, -1, dtype=np.float32), -1, 0), grid
