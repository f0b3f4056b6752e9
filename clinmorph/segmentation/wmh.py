"""Find the white-matter hyperintensities of a FLAIR scan."""

from dataclasses import dataclass

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.sampling import sample_points
from clinmorph.segmentation.flair_slices import compartments_on, flair_slices, network_input, slice_channels
from clinmorph.segmentation.slice_stack import neighbours
from clinmorph.segmentation.tissues import Segmentation
from clinmorph.segmentation.whole_scan import mirror
from clinmorph.visit import Lesions
from clinmorph.zoo import Model

_SMALLEST_MM3 = 10.0
_MOST_IN_OTHER_LESION, _LEAST_TWINNED = 0.4, 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class Hyperintensities(Lesions):
    """A mask on the voxels of the FLAIR that it was found in.

    Attributes:
        probability: from 0 to 1, and under a half wherever the mask is not.
        numbers: each lesion's, from 1 for the largest. Voxels that touch, even by a corner, are one lesion.
    """

    probability: np.ndarray
    numbers: np.ndarray


def find_hyperintensities(
    model: Model,
    flair: Scan,
    role: str,
    atlas: Atlas,
    mapping: Mapping,
    found: Segmentation,
    masked: Lesions | None,
) -> Hyperintensities:
    """`flair` lies in the scan's world, and `masked` is the user's lesion mask."""
    from scipy import ndimage  # slow to load, and only a FLAIR needs it

    probability = _probability(model, flair, atlas, mapping)
    if masked is not None:
        probability[masked.mask if masked.drawn_on == role else masked.on(flair.grid, Mapping.identity())] = 0
    numbers, count = ndimage.label(probability >= 0.5, np.ones((3, 3, 3)))
    inside = numbers > 0
    sizes = np.bincount(numbers[inside], minlength=count + 1)
    # What lies largely in a tumour or an infarct belongs to that, with its rim. But those are one-sided, and
    # the tissue network can take heavy disease of both sides for one.
    points_mm = flair.grid.to_world(np.argwhere(inside))
    in_other = sample_points(smooth(found.lesions, found.grid, 2.0), found.grid, points_mm) > 0.25
    has_twin = sample_points(inside, flair.grid, mirror(Mapping.from_affine(mapping.affine))(points_mm)) > 0.5
    other, twins = (np.bincount(numbers[inside], one, count + 1) for one in (in_other, has_twin))
    is_kept = (other <= _MOST_IN_OTHER_LESION * sizes) | (twins >= _LEAST_TWINNED * sizes)
    is_kept &= sizes * flair.grid.voxel_volume_mm3 >= _SMALLEST_MM3
    ranks = np.zeros(count + 1, np.int32)
    ranks[np.argsort(-sizes * is_kept, kind="stable")[: is_kept.sum()]] = np.arange(is_kept.sum()) + 1
    numbers = ranks[numbers]
    probability[inside & (numbers == 0)] = 0
    return Hyperintensities(numbers > 0, flair.grid, role, probability=probability, numbers=numbers)


def _probability(model: Model, flair: Scan, atlas: Atlas, mapping: Mapping) -> np.ndarray:
    slices = flair_slices(flair, atlas, mapping, model.settings["pixel_mm"])
    compartments = compartments_on(slices.grid, atlas, mapping)
    channels = slice_channels(slices, compartments, Mapping.from_affine(mapping.affine))
    count, height, width = slices.grid.shape
    triples, found = neighbours(slices.grid), np.zeros(slices.grid.shape, np.uint8)

    def inputs_of(batch: slice) -> np.ndarray:
        return np.pad(
            network_input(channels, triples[batch]), ((0, 0), (0, -height % 8), (0, -width % 8), (0, 0))
        )

    def keep(batch: slice, probabilities: np.ndarray) -> None:
        found[batch] = probabilities[:, :height, :width, 0]

    model.classify_slices(count, inputs_of, keep)
    found *= compartments.sum(-1) > 0.5  # the network has hardly seen the scalp
    return resample(found, slices.grid, flair.grid) / np.float32(255)
