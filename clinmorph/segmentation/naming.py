"""Give a segmentation's classes an atlas's ids, with their sides and parcels."""

from functools import cache

import numpy as np

from clinmorph.atlas.labels import OUTER_FLUID_IDS, TISSUES
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.kernels import apply_matrix
from clinmorph.geometry.sampling import resample_likeliest_labels
from clinmorph.runtime.parallel import kernel
from clinmorph.segmentation.tissues import Segmentation

_REACH_VOXELS = 12


def named_labels(
    found: Segmentation,
    labels: np.ndarray,
    tissue_of_id: np.ndarray,
    source: Grid,
    grid: Grid,
    mapping: Mapping,
) -> np.ndarray:
    """On `grid`, each voxel's class as the nearest id of that class in `labels`, which lie on `source`.

    `mapping` takes the points of `grid` there, and `tissue_of_id` gives each id's index into `TISSUES`.
    The fluid about the brain is 1, and so is a speck of tissue that is far from any of its kind.
    """
    places = np.arange(len(found.classes), dtype=np.uint8)
    classes = resample_likeliest_labels(
        found.likeliest, found.probabilities, places, found.grid, grid
    ).ravel()
    # -1 is inside the skull, but no tissue of the atlas.
    tissues = np.array([TISSUES.index(name) if name in TISSUES else -1 for name in found.classes], np.int8)[
        classes
    ]
    named, to_voxel = np.zeros(len(classes), np.uint8), source.world_to_voxel
    mapping.visit(
        grid,
        lambda points, rows: _nearest_of_class(
            points, tissues[rows], labels, tissue_of_id, to_voxel, _offsets(), named[rows]
        ),
    )
    named[(named == 0) & (tissues != 0)] = OUTER_FLUID_IDS[0]
    return named.reshape(grid.shape)


@cache
def _offsets() -> np.ndarray:
    """Steps to the voxels within reach, the nearest first."""
    steps = np.indices((2 * _REACH_VOXELS + 1,) * 3).reshape(3, -1).T - _REACH_VOXELS
    squares = np.square(steps).sum(-1)
    return np.ascontiguousarray(
        steps[np.argsort(squares, kind="stable")[: (squares <= _REACH_VOXELS**2).sum()]]
    )


@kernel
def _nearest_of_class(
    points: np.ndarray,
    tissues: np.ndarray,
    labels: np.ndarray,
    tissue_of_id: np.ndarray,
    to_voxel: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    for n in range(len(points)):
        if tissues[n] <= 0:
            continue
        x, y, z = apply_matrix(to_voxel, points[n, 0], points[n, 1], points[n, 2])
        for step in range(len(offsets)):
            i = int(np.floor(x + 0.5)) + offsets[step, 0]
            j = int(np.floor(y + 0.5)) + offsets[step, 1]
            k = int(np.floor(z + 0.5)) + offsets[step, 2]
            is_inside = 0 <= i < labels.shape[0] and 0 <= j < labels.shape[1] and 0 <= k < labels.shape[2]
            if is_inside and tissue_of_id[labels[i, j, k]] == tissues[n]:
                out[n] = labels[i, j, k]
                break
