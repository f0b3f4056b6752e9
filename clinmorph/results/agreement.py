"""Where the warped atlas and the tissue network disagree, region by region."""

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import VENTRICLE_IDS, tissue_classes
from clinmorph.atlas.structures import BRAIN_STRUCTURES, Structures
from clinmorph.geometry import Grid, Mapping, resample, resample_labels
from clinmorph.segmentation import Segmentation

_SIDED = {
    "lateral ventricle": ("lateral ventricle", "inferior lateral ventricle"),
    "deep nuclei": ("thalamus", "caudate", "putamen", "pallidum", "accumbens"),
    "medial temporal lobe": ("hippocampus", "amygdala"),
    "hemisphere": ("cortex", "white matter"),
    "cerebellum": ("cerebellar cortex", "cerebellar white matter"),
}
REGIONS: Structures = {
    **{
        f"{side} {name}": tuple(label for part in parts for label in BRAIN_STRUCTURES[f"{side} {part}"])
        for name, parts in _SIDED.items()
        for side in ("right", "left")
    },
    "third and fourth ventricles": (4, 11),
    "brain stem": (35,),
}
# Added to every region's size, so that a sliver in view cannot condemn it.
_SLIVER_ML = 3.0
_PIXEL_MM = 1.5  # whatever the network's are, so that the limits hold for every bundle


def disagreements(tissues: Segmentation, atlas: Atlas, mapping: Mapping) -> dict[str, float]:
    """For each region, the share of both outlines' volume that is over a pixel from the other's: 0 to 1.

    A lesion is no disagreement, unless the atlas's ventricle lies in it.
    """
    in_plane, spacing_mm = np.argsort(tissues.grid.spacing_mm)[:2], tissues.grid.spacing_mm
    spacing_mm[in_plane] = _PIXEL_MM
    grid = tissues.grid.with_spacing(spacing_mm)
    ours = tissue_classes(resample_labels(atlas.labels, atlas.grid, grid, mapping))
    found = resample_labels(tissues.tissue_of_class[tissues.likeliest], tissues.grid, grid)
    in_lesion = resample(tissues.lesions, tissues.grid, grid) > 0.5
    is_right = mapping.displacement_mm(grid)[..., 0] + _world_x_mm(grid) > 0
    # A bit for each class, so that one dilation serves all the regions.
    bits = [np.left_shift(1, classes.astype(np.uint16), dtype=np.uint16) for classes in (ours, found)]
    bits[1] *= ~in_lesion
    near = [_dilated(one, in_plane) for one in bits]
    sides = {"right": is_right, "left": ~is_right}
    shares = {}
    for name, ids in REGIONS.items():
        members = np.uint16(sum(1 << index for index in set(tissue_classes(np.array(ids)).tolist())))
        counted = sides.get(name.split()[0], np.True_) & (ids[0] in VENTRICLE_IDS or ~in_lesion)
        first, second = (((one & members) > 0) & counted for one in bits)
        apart = np.count_nonzero(first & (near[1] & members == 0) | second & (near[0] & members == 0))
        size = np.count_nonzero(first) + np.count_nonzero(second)
        shares[name] = float(apart / (size + 1000 * _SLIVER_ML / grid.voxel_volume_mm3))
    return shares


def _world_x_mm(grid: Grid) -> np.ndarray:
    steps = zip(grid.affine[0], np.indices(grid.shape, sparse=True), strict=False)
    return np.asarray(sum(step * index for step, index in steps) + grid.affine[0, 3])


def _dilated(bits: np.ndarray, axes: np.ndarray) -> np.ndarray:
    for axis in axes:
        bits = bits | np.roll(bits, 1, axis) | np.roll(bits, -1, axis)
    return bits
