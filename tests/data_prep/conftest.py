import numpy as np
import pytest

from clinmorph.atlas import load_atlas
from clinmorph.geometry import resample, resample_labels
from data_prep.patients import SplitTissuesd
from data_prep.volumes import as_volume


@pytest.fixture(scope="package")
def head():
    """The atlas as a labelled T1 head."""
    atlas = load_atlas()
    grid = atlas.grid.with_spacing(3.0)
    return {
        "image": as_volume(resample(atlas.image.data, atlas.grid, grid), grid),
        "labels": as_volume(resample_labels(atlas.labels, atlas.grid, grid), grid),
    }


@pytest.fixture(scope="package")
def split_head(head):
    return SplitTissuesd()({**head, "to_atlas": np.eye(4)})
