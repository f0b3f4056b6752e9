import gzip
import shutil

import nibabel as nib
import numpy as np
import pytest

from clinmorph import InputError
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import merge_white_matter
from clinmorph.atlas.model import SHIPPED_FOLDER


def test_the_shipped_atlas_has_its_structures_where_mni152_has_them():
    atlas = load_atlas()
    for label, name, place_mm in (
        (47, "Right hippocampus", (27, -21, -14)),
        (58, "Left putamen", (-25, 1, 0)),
        (59, "Right thalamus", (11, -19, 6)),
    ):
        assert atlas.label_names[label] == name
        assert np.linalg.norm(atlas.grid.to_world(np.argwhere(atlas.labels == label)).mean(0) - place_mm) < 5
    assert set(np.unique(atlas.labels)) == {0, *atlas.label_names}
    assert not any(name.startswith("Label") for name in atlas.label_names.values())
    assert np.abs(atlas.tissues[::3, ::3, ::3].sum(-1, dtype=int) - 255).max() <= 8


def test_lobar_white_matter_takes_its_side():
    merged = merge_white_matter(np.array([81, 82, 94, 95, 95, 51]), np.array([0, 1, 1, 1, 0, 0], bool))
    assert merged.tolist() == [44, 45, 45, 44, 45, 51]


@pytest.mark.parametrize("damage", ["cut short", "a byte changed", "no image", "too few voxels"])
def test_damaged_probabilities_are_refused(tmp_path, damage):
    folder = shutil.copytree(SHIPPED_FOLDER, tmp_path / "atlas")
    path = folder / "probabilities.nii.gz"
    content = path.read_bytes()
    path.write_bytes(
        {
            "cut short": lambda: content[:-2000],
            "a byte changed": lambda: content[:-6] + bytes([content[-6] ^ 1]) + content[-5:],
            "no image": lambda: gzip.compress(b"text"),
            "too few voxels": lambda: gzip.compress(gzip.decompress(content)[:9000]),
        }[damage]()
    )
    with pytest.raises(InputError, match="not a whole atlas"):
        load_atlas(folder)


def test_the_probabilities_are_those_that_nibabel_reads():
    expected = np.asarray(nib.load(SHIPPED_FOLDER / "probabilities.nii.gz").dataobj)
    assert np.array_equal(load_atlas().tissues, expected)
