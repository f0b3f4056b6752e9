"""Files that do not say which way their axes run."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clinmorph import InputError
from clinmorph.io import Input, read_labels, read_mask, read_scan, write_image

VOXELS = np.random.default_rng(0).integers(0, 99, (6, 7, 5)).astype(np.int16)
MASK = (VOXELS > 80).astype(np.uint8)
LETTERS = st.tuples(*map(st.sampled_from, ("LR", "AP", "SI"))).flatmap(st.permutations).map("".join)


def bare(voxels):
    image = nib.Nifti1Image(voxels, None)
    image.header.set_zooms((1, 2, 5))
    return image


def test_every_format_is_refused_until_it_is_told(tmp_path):
    nib.save(nib.AnalyzeImage(VOXELS, np.diag([-1, 2, 5, 1])), tmp_path / "analyze.img")
    nib.save(bare(VOXELS), tmp_path / "bare.nii")
    mirrored = nib.Nifti1Image(VOXELS, np.diag([1, 2, 5, 1]))
    mirrored.set_qform(np.diag([-1, 2, 5, 1]), "scanner", update_affine=False)
    nib.save(mirrored, tmp_path / "mirrored.nii")
    header = b"NRRD0004\ntype: short\ndimension: 3\nsizes: 6 7 5\nspacings: 1 2 5\n"
    header += b"endian: little\nencoding: raw\n\n"
    (tmp_path / "a.nrrd").write_bytes(header + VOXELS.tobytes("F"))
    for name in ("analyze.hdr", "bare.nii", "mirrored.nii", "a.nrrd"):
        for read in (read_scan, read_labels):
            with pytest.raises(InputError, match=r"does not tell left from right.*give .*orientation"):
                read(tmp_path / name)
        scan = read_scan(tmp_path / name, orientation="lps")
        np.testing.assert_allclose(scan.grid.affine[:3, :3], np.diag([-1, -2, 5]))
        np.testing.assert_array_equal(scan.data, VOXELS)
        assert not scan.warnings


@given(LETTERS)
def test_outputs_state_the_orientation_and_masks_follow_the_scan(tmp_path_factory, letters):
    path = tmp_path_factory.getbasetemp() / "oriented.nii"
    scan = read_scan(bare(VOXELS), orientation=letters)
    write_image(path, scan.data, scan.grid, scan.header)
    assert "".join(nib.aff2axcodes(nib.load(path).affine)) == letters
    as_nibabel_saves = nib.Nifti1Image(MASK, bare(VOXELS).header.get_best_affine())
    for mask in (bare(MASK), as_nibabel_saves, Input(as_nibabel_saves, orientation=letters)):
        np.testing.assert_array_equal(read_mask(mask, scan.grid, warn=print), MASK)


def test_a_bare_mask_of_an_oriented_scan_needs_its_orientation():
    scan = read_scan(nib.Nifti1Image(VOXELS, np.diag([1, 2, 5, 1])))
    with pytest.raises(InputError, match="an Input's orientation"):
        read_mask(bare(MASK[::-1]), scan.grid)
    np.testing.assert_array_equal(read_mask(Input(bare(MASK[::-1]), orientation="LAS"), scan.grid), MASK)


def test_a_headers_own_orientation_wins():
    scan = read_scan(nib.Nifti1Image(VOXELS, np.eye(4)), orientation="LAS")
    assert scan.grid.affine[0, 0] == 1 and "RAS, which was used" in scan.warnings[0]


@pytest.mark.parametrize("letters", ["LRS", "LA", "axial", "LASI"])
def test_letters_must_name_three_axes(letters):
    with pytest.raises(InputError, match="is no orientation"):
        read_scan(bare(VOXELS), orientation=letters)
