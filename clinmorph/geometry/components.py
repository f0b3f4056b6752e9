"""Connected components of a sparse mask. Importing SciPy's takes longer than finding a scan's lesions."""

import numpy as np


def components(voxels: np.ndarray) -> np.ndarray:
    """For the `np.argwhere` of a 3D mask, each voxel's component, counted from 0. Corners connect."""
    if not len(voxels):
        return np.zeros(0, int)
    _, height, width = voxels.max(0) + 2  # a margin, so that no row touches the next
    places = voxels @ [height * width, width, 1]
    # Runs along the last axis are joined to those that they touch in the four later rows beside them.
    is_first = np.diff(places, prepend=-2) > 1
    firsts, lasts = places[is_first], places[np.roll(is_first, -1)]
    steps = width * np.array([[1], [height - 1], [height], [height + 1]])
    low = np.searchsorted(lasts, firsts + steps - 1).ravel()
    counts = np.searchsorted(firsts, lasts + steps + 1, "right").ravel() - low
    one = np.repeat(np.arange(len(low)) % len(firsts), counts)
    other = np.repeat(low + counts - counts.cumsum(), counts) + np.arange(len(one))
    roots = np.arange(len(firsts))
    while not np.array_equal(*(ends := roots[[one, other]])):
        np.minimum.at(roots, ends.max(0), ends.min(0))
        while not np.array_equal(roots, roots[roots]):
            roots = roots[roots]
    return np.unique(roots, return_inverse=True)[1][is_first.cumsum() - 1]
