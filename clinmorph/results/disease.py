"""Where a tumour or an infarct lies, so that a warning near it is not taken for a failure."""

from dataclasses import dataclass

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, resample_labels
from clinmorph.geometry.filters import shrink
from clinmorph.results.agreement import REGIONS
from clinmorph.segmentation import Segmentation

_LEAST_ML = 10.0  # a smaller one displaces little
_VOXEL_MM, _BLUR_MM, _BESIDE = 3.0, 6.0, 0.03  # so blurred, a large lesion falls to that share 1 cm outside


@dataclass(frozen=True)
class Mass:
    """`place` is the region of `REGIONS` that holds most of it, and `beside` all that it may displace."""

    volume_ml: float
    place: str
    beside: frozenset[str]


def find_mass(found: Segmentation, atlas: Atlas, mapping: Mapping) -> Mass | None:
    is_lesion = found.lesions > 0.5
    volume_ml = np.count_nonzero(is_lesion) * found.grid.voxel_volume_mm3 / 1000
    if volume_ml < _LEAST_ML:
        return None
    nearness, grid = shrink(is_lesion, found.grid, _VOXEL_MM, sigma_mm=_BLUR_MM)
    labels = resample_labels(atlas.labels, atlas.grid, grid, mapping)
    near = {name: nearness[np.isin(labels, ids)] for name, ids in REGIONS.items()}
    beside = {name for name, values in near.items() if values.max(initial=0) > _BESIDE}
    if not beside:
        return None
    # A mass that shifts the midline presses on one lateral ventricle and dams the other.
    if any("ventricle" in name for name in beside):
        beside |= {name for name in REGIONS if "ventricle" in name}
    return Mass(float(volume_ml), max(near, key=lambda name: near[name].sum()), frozenset(beside))
