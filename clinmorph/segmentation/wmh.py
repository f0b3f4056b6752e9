"""Find the white-matter hyperintensities of a FLAIR scan."""

from dataclasses import dataclass

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.geometry.components import components
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.intensity import black_level
from clinmorph.geometry.sampling import sample_points
from clinmorph.segmentation.flair_slices import (
    compartments_on,
    flair_slices,
    network_input,
    slice_channels,
    with_slices_first,
)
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
        ranks: for each voxel of the mask in turn, its lesion's, from 0 for the largest. Voxels that touch,
            even by a corner, are one lesion.
    """

    probability: np.ndarray
    ranks: np.ndarray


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
    pixel_mm, slices = model.settings["pixel_mm"], with_slices_first(found.stack)
    # The tissue network's slices serve, unless they are coarser or have a mask painted over.
    if role != "scan" or masked is not None or not np.allclose(slices.grid.spacing_mm[1:], pixel_mm, 0.05):
        slices = flair_slices(flair, atlas, mapping, pixel_mm)
    probability = resample(_classified(model, slices, atlas, mapping), slices.grid, flair.grid)
    probability /= 255
    probability *= flair.data > black_level(flair.data)  # the network saw its padding filled
    if masked is not None:
        probability[masked.mask if masked.drawn_on == role else masked.on(flair.grid, Mapping.identity())] = 0
    inside = probability >= 0.5
    voxels = np.argwhere(inside)
    lesions, points_mm = components(voxels), flair.grid.to_world(voxels)
    sizes = np.bincount(lesions)
    # What lies largely in a tumour or an infarct belongs to that, with its rim. But those are one-sided, and
    # the tissue network can take heavy disease of both sides for one.
    in_other = sample_points(smooth(found.lesions, found.grid, 2.0), found.grid, points_mm) > 0.5
    has_twin = sample_points(inside, flair.grid, mirror(Mapping.from_affine(mapping.affine))(points_mm)) > 0.5
    other, twins = (np.bincount(lesions, one) for one in (in_other, has_twin))
    is_kept = (other <= _MOST_IN_OTHER_LESION * sizes) | (twins >= _LEAST_TWINNED * sizes)
    is_kept &= sizes * flair.grid.voxel_volume_mm3 >= _SMALLEST_MM3
    ranks = np.argsort(np.argsort(-sizes * is_kept, kind="stable"))[lesions[is_kept[lesions]]]
    probability[inside] *= is_kept[lesions]
    return Hyperintensities(probability >= 0.5, flair.grid, role, probability=probability, ranks=ranks)


def _classified(model: Model, slices: Scan, atlas: Atlas, mapping: Mapping) -> np.ndarray:
    """The network's probability, in which 255 is certain."""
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
    return found * (compartments.sum(-1) > 0.5)  # the network has hardly seen the scalp
