"""What the network for white-matter hyperintensities sees, in training and in use."""

import itertools
from weakref import WeakKeyDictionary

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import COMPARTMENTS, TISSUES
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.sampling import spread_sample
from clinmorph.segmentation.slice_stack import slice_stack, slices_first
from clinmorph.segmentation.whole_scan import mirror
from clinmorph.solvers.atlas_views import views_of

PIXEL_MM = 1.0
BRIGHTEST = 2.55  # times healthy white matter
WHITE = list(COMPARTMENTS).index("white matter")
_HEALTHY = (0.8, 1.12)  # about the level so far
_FIT_VOXELS, _FEWEST_VOXELS = 6000, 200
_POWERS = [powers for powers in itertools.product(range(3), repeat=3) if sum(powers) <= 2]

_compartments: WeakKeyDictionary[Atlas, tuple[np.ndarray, Grid]] = WeakKeyDictionary()


def flair_slices(flair: Scan, atlas: Atlas, mapping: Mapping, pixel_mm: float = PIXEL_MM) -> Scan:
    """The slices through the brain, as the first axis."""
    return with_slices_first(slice_stack(flair, atlas, Mapping.from_affine(mapping.affine), pixel_mm))


def with_slices_first(stack: Scan) -> Scan:
    assert stack.slice_axis is not None
    return Scan(np.moveaxis(stack.data, stack.slice_axis, 0), slices_first(stack.grid, stack.slice_axis), 0)


def compartments_on(grid: Grid, atlas: Atlas, mapping: Mapping) -> np.ndarray:
    """The warped atlas's probability of each of `COMPARTMENTS`, channels last. They are blurred on purpose:
    the borders must come from the scan."""
    if atlas not in _compartments:
        tissues, coarse = views_of(atlas).tissues(3.0)
        table = np.array([[name in names for names in COMPARTMENTS.values()] for name in TISSUES], np.float32)
        _compartments[atlas] = tissues @ (table / 255), coarse
    return resample(*_compartments[atlas], grid, mapping)


def slice_channels(slices: Scan, compartments: np.ndarray, affine: Mapping) -> np.ndarray:
    """(*shape, 7): the slices over healthy white matter's brightness, their mirror image, `compartments`."""
    image = np.minimum(slices.data / healthy_level(slices.data, compartments[..., WHITE]), BRIGHTEST)
    mirrored = resample(image, slices.grid, slices.grid, mirror(affine))
    return np.concatenate([image[..., None], mirrored[..., None], compartments], -1, dtype=np.float32)


def network_input(channels: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """For rows of `neighbours`: the three slices' intensities, then the middle one's other channels."""
    return np.concatenate(
        [np.moveaxis(channels[triples, ..., 0], 1, -1), channels[triples[:, 1], ..., 1:]], -1
    )


def healthy_level(data: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The brightness that healthy white matter has, or would have, at each voxel.

    Heavy disease would raise any local average, and so hide itself. A quadratic cannot follow it, and is
    fitted only to the voxels that lie near the last fit, starting from the darker white matter.
    """
    voxels = np.flatnonzero((white > 0.6) & (data > 0.3))
    if len(voxels) < _FEWEST_VOXELS:
        return np.ones((1, 1, 1), np.float32)  # the brain's median, as the slices are scaled
    voxels = voxels[spread_sample(len(voxels), _FIT_VOXELS)]
    axes = [np.linspace(-1, 1, n, dtype=np.float32) for n in data.shape]
    at = [axis[index] for axis, index in zip(axes, np.unravel_index(voxels, data.shape), strict=True)]
    terms = np.stack([at[0] ** i * at[1] ** j * at[2] ** k for i, j, k in _POWERS], -1)
    values = np.log(data.ravel()[voxels])
    # The penalty keeps the fit flat where no white matter holds it.
    ridge = np.diag([(0, 0.002, 0.004)[sum(powers)] for powers in _POWERS])
    weights = np.eye(len(_POWERS))[0] * np.percentile(values, 30)
    for _ in range(5):
        ratios = np.exp(values - terms @ weights)
        near = (ratios > _HEALTHY[0]) & (ratios < _HEALTHY[1])
        normal = terms[near].T @ terms[near] + near.sum() * ridge
        weights = np.linalg.lstsq(normal, terms[near].T @ values[near], rcond=None)[0]
    table = np.zeros((3, 3, 3), np.float32)
    table[tuple(np.transpose(_POWERS))] = weights
    return np.exp(np.polynomial.polynomial.polygrid3d(axes[0], axes[1], axes[2], table), dtype=np.float32)
