"""What SparseVM and VoxelMorph see, in training and in use."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.intensity import QUICK_SAMPLES, black_level
from clinmorph.geometry.sampling import spread_sample

# The brain's 95th percentile goes here. Scalp fat and lesions are clipped at 1.
_BRIGHT_BRAIN = 0.7


@lru_cache(maxsize=4)
def network_grid(spacing_mm: float) -> Grid:
    return NETWORK_GRID.with_spacing(spacing_mm)


def network_input(scan: Scan, to_atlas: Mapping, spacing_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """A scan on the network's grid, with intensities from 0 to 1, and its confidence mask."""
    scan = scan.reoriented()
    data, grid = shrink(scan.data - black_level(scan.data), scan.grid, spacing_mm)
    weights = None if scan.weights is None else shrink(scan.weights, scan.grid, spacing_mm)[0]
    if weights is not None and weights.any():
        weights /= weights.max()
    is_sliced = scan.slice_axis is not None and grid.spacing_mm[scan.slice_axis] > 1.01 * spacing_mm
    small = replace(
        scan, data=data, grid=grid, weights=weights, slice_axis=scan.slice_axis if is_sliced else None
    )
    image, confidence = small.resample(network_grid(spacing_mm), to_atlas.inverse())
    # Statistics inside the atlas's brain do not depend on whether the skull is there.
    in_brain = np.flatnonzero(atlas_brain(load_atlas(), spacing_mm) & (confidence > 0))
    values = image.take(in_brain[spread_sample(in_brain.size, QUICK_SAMPLES)])
    bright = float(np.percentile(values, 95)) if values.size else 0.0
    image *= _BRIGHT_BRAIN / bright if bright > 0 else 0.0
    return np.clip(image, 0, 1, out=image), confidence


@lru_cache(maxsize=4)
def atlas_brain(atlas: Atlas, spacing_mm: float) -> np.ndarray:
    return resample(atlas.brain, atlas.grid, network_grid(spacing_mm)) > 0.5


@lru_cache(maxsize=4)
def atlas_input(atlas: Atlas, spacing_mm: float) -> np.ndarray:
    """An atlas as the networks see it: their moving image."""
    return network_input(atlas.image, Mapping.identity(), spacing_mm)[0]
