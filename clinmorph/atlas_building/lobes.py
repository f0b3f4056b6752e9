"""Divide the shipped atlas into lobes: `python -m clinmorph.atlas_building.lobes COHORT`.

The cortex is grouped by its parcels. The white matter is divided by a vote of the cohort's label maps, which
must have its lobar parts, as IXI's do.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import ndimage

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import CORPUS_CALLOSUM_ID, LOBAR_WHITE_MATTER_IDS, TISSUE_IDS
from clinmorph.atlas.lobes import CORTEX_OF_LOBE, FIRST_CORTEX_ID, IMAGE
from clinmorph.atlas_building.build import training_cases
from clinmorph.geometry import resample_labels
from clinmorph.io import write_image


def lobes_of(cohort: Path, count: int) -> np.ndarray:
    atlas = load_atlas()
    is_white = np.isin(atlas.labels, TISSUE_IDS["white matter"])
    ids = np.array(LOBAR_WHITE_MATTER_IDS, np.uint8)
    votes = np.zeros((np.count_nonzero(is_white), len(ids)), np.int32)
    for case in training_cases(cohort)[:count]:
        result = clinmorph.register(case.image)
        labels = case.read_labels(result.scan)
        assert labels is not None
        votes += (
            resample_labels(labels, result.scan.grid, atlas.grid, result.mapping.inverse())[is_white, None]
            == ids
        )
    # A part keeps to its own side, whose ids are odd on the right.
    is_right = atlas.labels[is_white] == TISSUE_IDS["white matter"][0]
    votes *= (ids == CORPUS_CALLOSUM_ID) | (ids % 2 == is_right[:, None])
    voted = np.zeros_like(atlas.labels)
    voted[is_white] = ids[votes.argmax(-1)] * votes.any(-1)
    nearest = ndimage.distance_transform_edt(voted == 0, return_distances=False, return_indices=True)
    lobes = np.where(is_white, voted[tuple(nearest)], atlas.labels)
    for number, parcels in enumerate(CORTEX_OF_LOBE.values()):
        for side in (0, 1):
            lobes[np.isin(atlas.labels, np.add(parcels, side))] = FIRST_CORTEX_ID + 2 * number + side
    return lobes


def main() -> None:
    parser = argparse.ArgumentParser("python -m clinmorph.atlas_building.lobes", description=__doc__)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("--count", type=int, default=20, help="how many of its training scans vote")
    options = parser.parse_args()
    write_image(IMAGE, lobes_of(options.cohort, options.count), load_atlas().grid)


if __name__ == "__main__":
    main()
