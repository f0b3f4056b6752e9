"""The white-matter lesions that a second FLAIR shows and the first does not."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from clinmorph.atlas.labels import TISSUE_IDS
from clinmorph.change.timepoint import Timepoint
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.intensity import white_matter_level

SURE, UNCERTAIN = 1, 2  # in new_wmh.nii.gz
_WHITE = [i for name in ("white matter", "cerebellar white matter", "brain stem") for i in TISSUE_IDS[name]]
_CORNERS = np.ones((3, 3, 3))
_BLUR_MM = 0.8
_UNSEEN = 99
# As shares of the white matter's brightness: a lesion's rim gains this, and its middle rises by that.
_RIM_GAIN, _RIM_RISE, _PEAK_RISE = 0.12, 0.04, 0.15
_OVER_SURROUNDINGS, _SURROUNDINGS_MM = 2.5, 6.0
_SMALLEST_MM2, _THINNEST_MM = 10.0, 3.0
_LEAST_WHITE = 0.6
_FLATTEST = 0.6  # a lesion's height over its width


@dataclass(frozen=True)
class NewLesion:
    """A new lesion, or the new part of a grown one. Its centre is in the second scan's world, in RAS mm.

    Attributes:
        uncertain: it may have been there all along, between two slices of the first scan.
    """

    id: int
    volume_ml: float
    uncertain: bool
    x: float
    y: float
    z: float


def find_new_lesions(
    first: Timepoint, second: Timepoint, to_first: Mapping, gain: np.ndarray
) -> tuple[np.ndarray, list[NewLesion]]:
    """The mask on the second scan's grid, and the lesions from the largest down.

    `gain` is how much brighter `second.image` is than the first's, on its grid.
    """
    grid, lesions = second.scan.grid, []
    numbers = resample_labels(_brightened(first, second, to_first, gain), second.image.grid, grid)
    mask = np.zeros(grid.shape, np.uint8)
    voxels = [np.transpose(one) for one in ndimage.value_indices(numbers, ignore_value=0).values()]
    for number, own in enumerate(sorted(voxels, key=len, reverse=True), 1):
        widest_mm2 = (
            np.bincount(own[:, grid.spacing_mm.argmax()]).max() * grid.voxel_volume_mm3 / second.slices_mm
        )
        centre_mm = grid.to_world(own.mean(0))
        is_sure = _was_scanned(first.scan, to_first(centre_mm), _FLATTEST * np.sqrt(widest_mm2 / np.pi))
        mask[tuple(own.T)] = SURE if is_sure else UNCERTAIN
        volume_ml = round(len(own) * grid.voxel_volume_mm3 / 1000, 4)
        lesions.append(NewLesion(number, volume_ml, not is_sure, *centre_mm.round(1).tolist()))
    return mask, lesions


def _brightened(first: Timepoint, second: Timepoint, to_first: Mapping, gain: np.ndarray) -> np.ndarray:
    """Each lesion under a number of its own, on the grid of `second.image`."""
    assert second.wmh is not None
    grid, source = second.image.grid, first.image.grid
    to_first = Mapping.from_displacement(grid, to_first.displacement_mm(grid))
    level = white_matter_level(second.image, second.share_of(np.isin(second.labels, _WHITE)) > 0.9)
    after = smooth(second.image.data, grid, _BLUR_MM) / level
    # What the first scan does not show is as bright as can be, so that nothing there is new.
    earlier = np.where(
        first.share_of(first.in_view) > 0.5, smooth(first.image.data, source, _BLUR_MM), _UNSEEN
    )

    def first_image(slices: float) -> np.ndarray:
        step = homogeneous(np.eye(3), slices * np.eye(3)[source.spacing_mm.argmax()])
        return (
            resample(earlier, Grid(source.shape, source.affine @ step), grid, to_first, fill=_UNSEEN)
            * gain
            / level
        )

    # What either neighbouring slice of the first scan shows, or shows a pixel away, is not new.
    before = first_image(0)
    brightest = np.maximum(before, np.maximum(first_image(-0.5), first_image(0.5)))
    brightest = ndimage.maximum_filter(brightest, np.where(grid.spacing_mm < 2, 3, 1))
    gained, rise = after - before, after / np.maximum(brightest, 0.5) - 1
    is_tissue = second.share_of(second.tissue) > 0.5
    numbers = ndimage.label(
        (gained > _RIM_GAIN) & (rise > _RIM_RISE) & (after > 1 + _RIM_GAIN) & is_tissue, _CORNERS
    )[0]

    was_white = resample(np.isin(first.labels, _WHITE), first.scan.grid, grid, to_first)
    is_wmh, found = second.share_of(second.wmh) > 0.5, np.zeros_like(numbers)
    margins = (_SURROUNDINGS_MM / grid.spacing_mm).astype(int) * (grid.spacing_mm < 2)
    fewest = _SMALLEST_MM2 * max(second.slices_mm, _THINNEST_MM) / grid.voxel_volume_mm3
    for number, tight in enumerate(ndimage.find_objects(numbers), 1):
        box = tuple(slice(max(one.start - n, 0), one.stop + n) for one, n in zip(tight, margins, strict=True))
        own = numbers[box] == number
        if own.sum() < fewest or not (is_wmh[box][own].any() or was_white[box][own].mean() > _LEAST_WHITE):
            continue
        # Flow, noise and the cortex between slices make the surroundings differ too. A lesion does not.
        unrest = np.percentile(np.abs(gained[box][~ndimage.binary_dilation(own, _CORNERS)]), 75)
        if rise[box][own].max() > max(_PEAK_RISE, _OVER_SURROUNDINGS * unrest):
            found[box][own] = number
    return found


def _was_scanned(scan: Scan, centre_mm: np.ndarray, radius_mm: float) -> bool:
    """Whether the scan's confidence mask reaches into this ball."""
    cube = Grid.centred([2 * int(radius_mm) + 3] * 3, 1.0, centre_mm)
    ball = np.linalg.norm(cube.points_mm() - centre_mm, axis=-1) <= radius_mm
    return bool(scan.confidence(cube)[ball].max() >= 0.5)
