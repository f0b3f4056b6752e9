"""The tissue network's input: beside a slice, the atlas, the other hemisphere and the scan's contrast."""

from weakref import WeakKeyDictionary

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.channels import resample_channels
from clinmorph.geometry.sampling import sample_points
from clinmorph.solvers.atlas_views import views_of

_PERCENTS = (10, 50, 90)
T1_WHITE_OVER_CORTEX = 1.13  # white matter this much brighter than the cortex marks a T1 scan
_POINTS_A_REGION = 1500
_PRIOR_VOXEL_MM = 3.0
_MIRROR = Mapping.from_affine(np.diag([-1.0, 1, 1, 1]))

_points: WeakKeyDictionary[Atlas, np.ndarray] = WeakKeyDictionary()


def contrast_of(stack: Scan, atlas: Atlas, affine: Mapping) -> np.ndarray:
    """Twelve numbers: three percentiles of the scan under the atlas's ventricles, white matter, cortex and
    surface. A patch alone cannot tell a bright tumour on FLAIR from fluid on T2."""
    values = sample_points(stack.data, stack.grid, affine.inverse()(_region_points_mm(atlas)), fill=-1)
    # A region that is out of view gets the brain's level, which is 1.
    seen = [region[region >= 0] for region in values]
    levels = [np.percentile(one, _PERCENTS) if len(one) else np.ones(len(_PERCENTS)) for one in seen]
    return np.concatenate(levels, dtype=np.float32)


def mirror(affine: Mapping) -> Mapping:
    """Takes each point of a scan to its twin across the atlas's midline."""
    return affine.then(_MIRROR).then(affine.inverse())


def tissue_ratios(contrast: np.ndarray) -> tuple[float, float]:
    """The ventricles' brightness over white matter's, and white matter's over the cortex's."""
    ventricles, white, cortex, _ = np.maximum(contrast.reshape(4, -1)[:, 1], 1e-3)
    return float(ventricles / white), float(white / cortex)


def input_maps(
    triples: np.ndarray, planes: Grid, stack: Scan, atlas: Atlas, affine: Mapping
) -> list[np.ndarray]:
    """What differs from pixel to pixel of `planes`, each as (slices, channels, H, W).

    They are `triples`, each slice between its neighbours; the atlas's probabilities; the stack mirrored about
    the atlas's midline; and the nearness of the atlas's brain.
    """
    views = views_of(atlas)
    prior = resample_channels(*views.tissues(_PRIOR_VOXEL_MM), planes, affine, 1 / 255).swapaxes(0, 1)
    prior[:, 0] = 0  # background says nothing new, and so all is 0 beyond the atlas as well
    mirrored = resample(stack.data, stack.grid, planes, mirror(affine))
    return [triples, prior, mirrored[:, None], resample(*views.nearness, planes, affine)[:, None]]


def network_input(maps: list[np.ndarray], contrast: np.ndarray) -> np.ndarray:
    """(slices, 33, H, W), with the contrast before the last map. An older network takes the first few."""
    count, _, *size = maps[0].shape
    parts = [*maps[:-1], np.broadcast_to(contrast[:, None, None], (count, len(contrast), *size)), maps[-1]]
    channels = np.empty((count, sum(part.shape[1] for part in parts), *size), np.float32)
    return np.concatenate(parts, 1, out=channels)


def _region_points_mm(atlas: Atlas) -> np.ndarray:
    if atlas not in _points:
        tissues, grid = views_of(atlas).tissues(_PRIOR_VOXEL_MM)
        chances = [
            tissues[..., TISSUES.index(name)] / 255
            for name in ("lateral ventricle", "white matter", "cortex")
        ]
        outside = tissues[..., 0] / 255
        found = []
        for chance in (*chances, outside * (1 - outside)):
            voxels = np.argwhere(chance >= 0.7 * chance.max())
            found.append(grid.to_world(voxels[np.linspace(0, len(voxels) - 1, _POINTS_A_REGION).astype(int)]))
        _points[atlas] = np.stack(found)
    return _points[atlas]
