"""Zipped exports."""

import tempfile
import zipfile

import numpy as np
import pytest

from clinmorph import InputError
from clinmorph.io import archives, read_scan, write_image
from tests.dicom_files import classic_slices, save, save_zipped


@pytest.fixture(autouse=True)
def nothing_is_left_behind(tmp_path, monkeypatch):
    (tmp_path / "deep/tmp").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "deep/tmp"))
    yield
    assert [path.name for path in (tmp_path / "deep").rglob("*")] == ["tmp"]


@pytest.fixture
def voxels(oblique_grid, rng):
    return rng.integers(0, 2000, oblique_grid.shape).astype(np.int16)


def zipped(path, entries, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return path


def test_entries_stay_in_the_temporary_folder_whatever_their_names(voxels, oblique_grid, tmp_path):
    files = save(tmp_path / "series", classic_slices(voxels, oblique_grid))
    names = [
        "../up",
        "../../up",
        f"{tmp_path}/deep/absolute",
        "..\\..\\windows",
        *(f"{n}/IM1" for n in "abcde"),
    ]
    entries = {name: file.read_bytes() for name, file in zip(names, files, strict=True)}
    scan = read_scan(zipped(tmp_path / "a.zip", entries)).reoriented(oblique_grid.directions)
    np.testing.assert_array_equal(scan.data, voxels)
    assert scan.grid.matches(oblique_grid) and not scan.warnings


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
    with pytest.raises(InputError, match=r"unpacks to 3\.0 GiB, and the limit is 2 GiB"):
        read_scan(path)
    with pytest.raises(InputError, match="another method"):
        read_scan(zipped(path, {"a": b"x"}, zipfile.ZIP_BZIP2))
    zipped(path, dict.fromkeys("abcd", b"x"))
    monkeypatch.setattr(archives, "MAX_FILES", 3)
    monkeypatch.delattr(zipfile, "ZipFile")
    with pytest.raises(InputError, match="holds 4 files, and the limit is 3"):
        read_scan(path)
