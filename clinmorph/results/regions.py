"""regions.csv: each region's volume and lesion load, measured in the scan."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from clinmorph.io.tables import write_table

OUTSIDE = "outside every region"
_MOST_BINS = 1 << 20
_DECIMALS = 6  # a rounded column still sums to the volume of a lesion of a few voxels


@dataclass(frozen=True)
class Region:
    """A row of regions.csv. What was not measured is None.

    Attributes:
        label: 0 stands for the brain and the lesions outside every region.
        volume_ml: None if over a tenth of the region is out of view.
        lesion_share: the part of the region that is lesion, from 0 to 1.
        wmh_ml: its white-matter hyperintensities.
    """

    parcellation: str
    label: int
    name: str
    volume_ml: float | None
    lesion_ml: float | None = None
    lesion_share: float | None = None
    wmh_ml: float | None = None


COLUMNS = tuple(field.name for field in fields(Region))


def label_volumes_ml(labels: np.ndarray, voxel_volume_mm3: float) -> dict[int, float]:
    """Of every label that occurs, but 0."""
    inside = labels[labels != 0]
    if inside.size and inside.min() > 0 and inside.max() < _MOST_BINS:
        counts = np.bincount(inside.astype(np.intp))  # several times as fast as sorting
        ids, counts = np.flatnonzero(counts), counts[counts > 0]
    else:
        ids, counts = np.unique(inside, return_counts=True)
    voxel_ml = voxel_volume_mm3 / 1000
    return {int(label): int(count) * voxel_ml for label, count in zip(ids, counts, strict=True)}


def write_regions(path: Path, regions: list[Region]) -> None:
    rows = (
        {
            key: round(cell, _DECIMALS) if isinstance(cell, float) else cell
            for key, cell in asdict(row).items()
        }
        for row in regions
    )
    write_table(path, COLUMNS, rows)
