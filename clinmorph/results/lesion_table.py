"""wmh.csv: a row for each white-matter hyperintensity."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas.labels import COMPARTMENTS, TISSUES
from clinmorph.atlas.lobes import TISSUE_OF_ID, lobe_labels, lobe_of
from clinmorph.atlas.spaces import to_shipped
from clinmorph.geometry import Mapping
from clinmorph.io.tables import write_table
from clinmorph.segmentation import Segmentation
from clinmorph.segmentation.wmh import Hyperintensities

ZONES = ("periventricular", "juxtacortical", "deep", "infratentorial")
# How near a lesion must come, on the slice, to count as touching.
_REACH_MM = {"lateral ventricles": 3.0, "cortex": 1.5}
_NO_LOBE = [TISSUES.index(name) for name in TISSUES if name == "background" or "ventricle" in name]


@dataclass(frozen=True)
class Lesion:
    """Its centre is in the scan's world, in RAS millimetres. An atlas with no link has no lobes."""

    id: int
    volume_ml: float
    zone: str
    lobe: str
    x: float
    y: float
    z: float


def lesion_rows(wmh: Hyperintensities, found: Segmentation, atlas: Atlas, mapping: Mapping) -> list[Lesion]:
    """A lesion's zone is the first that applies: infratentorial, periventricular, juxtacortical, deep."""
    numbers, points_mm = wmh.ranks, wmh.grid.to_world(np.argwhere(wmh.mask))
    sizes = np.bincount(numbers)

    def count_in(compartment: str, step_mm: np.ndarray | float = 0.0) -> np.ndarray:
        is_member = np.isin(found.classes, COMPARTMENTS[compartment])
        classes = _nearest(found.likeliest, found.grid.to_voxel(points_mm + step_mm))
        return np.bincount(numbers, is_member[classes])

    def touches(compartment: str) -> np.ndarray:
        axes = wmh.grid.directions.T[np.argsort(wmh.grid.spacing_mm, kind="stable")]
        axes = axes[: 2 if wmh.grid.spacing_mm.max() > _REACH_MM[compartment] else 3]
        steps_mm = _REACH_MM[compartment] * np.vstack([axes, -axes])
        return np.any([count_in(compartment, step_mm) > 0 for step_mm in steps_mm], axis=0)

    zones = np.select(
        [count_in("infratentorial") > sizes / 2, touches("lateral ventricles"), touches("cortex")],
        ["infratentorial", "periventricular", "juxtacortical"],
        "deep",
    )
    link = to_shipped(atlas)
    lobes = link and _lobes(numbers, load_atlas().grid.to_voxel(link(mapping(points_mm))))
    centres_mm = np.stack([np.bincount(numbers, along) / sizes for along in points_mm.T], -1)
    voxel_ml = wmh.grid.voxel_volume_mm3 / 1000
    return [
        Lesion(
            n + 1, float(size * voxel_ml), str(zones[n]), lobes[n] if lobes else "", *centres_mm[n].tolist()
        )
        for n, size in enumerate(sizes)
    ]


def write_lesions(path: Path, lesions: list[Lesion]) -> None:
    decimals = {"volume_ml": 4, "x": 1, "y": 1, "z": 1}
    rows = (
        asdict(one) | {key: round(getattr(one, key), n) for key, n in decimals.items()} for one in lesions
    )
    write_table(path, [field.name for field in fields(Lesion)], rows)


def _lobes(numbers: np.ndarray, voxels: np.ndarray) -> list[str]:
    """Where most of each lesion lies. One that the atlas puts in a ventricle takes the lobe beside it."""
    words, word_of_id = np.unique([lobe_of(label) for label in range(256)], return_inverse=True)
    votes = np.zeros((numbers.max(initial=-1) + 1, len(words)))
    for weight, steps in ((1.0, [0]), (1e-6, 4 * np.vstack([np.eye(3), -np.eye(3)]))):
        for step in steps:
            labels = _nearest(lobe_labels(), voxels + step)
            np.add.at(votes, (numbers, word_of_id[labels]), weight * ~np.isin(TISSUE_OF_ID[labels], _NO_LOBE))
    return [str(words[row.argmax()]) if row.any() else "" for row in votes]


def _nearest(labels: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    return labels[tuple(np.clip(np.rint(voxels).astype(int), 0, np.array(labels.shape) - 1).T)]
