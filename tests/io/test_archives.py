"""Zipped exports."""

import os
import sys
import tempfile
import zipfile

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from clinmorph import InputError
from clinmorph.io import archives, read_scan, write_image
from tests.dicom_files import classic_slices, save, save_zipped


@pytest.fixture(autouse=True)
def no_file_is_ever_named_on_disk(tmp_path, monkeypatch):
    """Making or removing a name in a folder would change its time."""
    scratch = tmp_path / "tmp"
    scratch.mkdir()
    os.utime(scratch, (0, 0))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    yield
    assert scratch.stat().st_mtime == 0 or sys.platform != "linux"


@pytest.fixture
def voxels(oblique_grid, rng):
    return rng.integers(0, 2000, oblique_grid.shape).astype(np.int16)


def zipped(path, entries, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return path


NAMES = {
    "outside": ["../up", "../../up", "/absolute", "..\\..\\windows", *(f"{n}/IM1" for n in "abcde")],
    "long": [f"1.2.840.113619.2.312.4120.14256418.12345.1482912345.{'1' * n}.{n}.dcm" for n in range(9)],
    "hidden": [*(f".{n}.dcm" for n in range(4)), ".a/b", "a/.b/c", "__MACOSX1", "x.txt", "x.nii"],
    "alike": ["IM", "im", "Im", "a/IM", "A/IM", "a:b", "a_b", "é", "e\u0301"],
    "repeated": ["IM"] * 9,
}


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("kind", NAMES)
def test_every_slice_is_used_whatever_its_name(kind, voxels, oblique_grid, tmp_path):
    files = save(tmp_path / "series", classic_slices(voxels, oblique_grid))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in zip(NAMES[kind], files, strict=True):
            archive.writestr(name, file.read_bytes())
        archive.writestr("__MACOSX/._1.dcm", b"\0\5\x16\7")
    sources = [tmp_path / "a.zip"]
    if kind != "repeated" and kind != "outside":
        sources.append(tmp_path / "unpacked")
        with zipfile.ZipFile(sources[0]) as archive:
            archive.extractall(sources[1])
    for source in sources:
        scan = read_scan(source).reoriented(oblique_grid.directions)
        np.testing.assert_array_equal(scan.data, voxels)
        assert scan.grid.matches(oblique_grid) and not scan.warnings


def test_a_damaged_member_is_never_passed_over(voxels, oblique_grid, tmp_path):
    files = save(tmp_path / "series", classic_slices(voxels, oblique_grid))
    path = zipped(
        tmp_path / "a.zip", {f"IM{n}": file.read_bytes() for n, file in enumerate(files)}, zipfile.ZIP_STORED
    )
    content = bytearray(path.read_bytes())
    content[content.index(voxels[..., 0].T.tobytes()) + 9] ^= 1
    path.write_bytes(content)
    assert read_scan(path).warnings == ("DICOM files that could not be read: 1.",)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd", "a.hdr", "a.nii.gz"])
def test_every_format_is_read_in_place(name, compressed, voxels, tmp_path):
    (tmp_path / "p").mkdir()
    sitk.WriteImage(sitk.GetImageFromArray(voxels.T), tmp_path / "p" / name, compressed)
    path = zipped(
        tmp_path / "a.zip", {f"p/{file.name}": file.read_bytes() for file in (tmp_path / "p").iterdir()}
    )
    np.testing.assert_array_equal(read_scan(path).data, voxels)


def test_spms_matrix_is_found_in_the_archive(voxels, oblique_grid, tmp_path):
    nib.save(nib.Spm2AnalyzeImage(voxels, oblique_grid.affine), tmp_path / "s.img")
    path = zipped(tmp_path / "a.zip", {file.name: file.read_bytes() for file in tmp_path.glob("s.*")})
    assert read_scan(path).grid.matches(oblique_grid)


def test_a_zipped_volume_is_read_and_two_are_refused(voxels, oblique_grid, tmp_path):
    write_image(tmp_path / "a.nii", voxels, oblique_grid)
    entries = {"p/a.nii": (tmp_path / "a.nii").read_bytes(), "__MACOSX/p/._a.nii": b"x", "notes.txt": b"x"}
    np.testing.assert_array_equal(read_scan(zipped(tmp_path / "a.zip", entries)).data, voxels)
    with pytest.raises(InputError, match="holds 2 images"):
        read_scan(zipped(tmp_path / "a.zip", entries | {"b.nii": b"x"}))


def test_messages_name_the_archive(voxels, oblique_grid, tmp_path):
    slices = classic_slices(voxels, oblique_grid, 3) + classic_slices(voxels * 2, oblique_grid, 4)
    path = save_zipped(tmp_path / "study.zip", slices)
    with pytest.raises(InputError, match=r"study\.zip holds 2 series"):
        read_scan(path)
    assert read_scan(path, series=4).data.max() == 2 * voxels.max()
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"study\.zip is cut short"):
        read_scan(path)


def test_a_header_cannot_name_data_outside_its_archive(tmp_path):
    (tmp_path / "other.raw").write_bytes(bytes(range(27)))
    header = f"NDims = 3\nDimSize = 3 3 3\nElementType = MET_UCHAR\nElementDataFile = {tmp_path}/other.raw\n"
    with pytest.raises(InputError, match="voxels are in a further file"):
        read_scan(zipped(tmp_path / "a.zip", {"a.mhd": header}))


def test_the_limits_are_checked_before_anything_is_unpacked(tmp_path, monkeypatch):
    path = zipped(tmp_path / "a.zip", {"a": b"x"})
    content = bytearray(path.read_bytes())
    size_at = content.index(b"PK\x01\x02") + 24
    content[size_at : size_at + 4] = (3 * 2**30).to_bytes(4, "little")
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"unpacks to 3,221\.2 MB, past the limit of 2,147"):
        read_scan(path)
    with pytest.raises(InputError, match="other than deflate"):
        read_scan(zipped(path, {"a": b"x"}, zipfile.ZIP_BZIP2))
    zipped(path, dict.fromkeys("abcd", b"x"))
    monkeypatch.setattr(archives, "MAX_FILES", 3)
    monkeypatch.delattr(zipfile, "ZipFile")
    with pytest.raises(InputError, match="holds 4 files, and the limit is 3"):
        read_scan(path)
