import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid
from scipy.spatial.transform import Rotation

from clinmorph import InputError
from clinmorph.geometry import Grid
from clinmorph.io import read_scan
from tests.dicom_files import PATIENT, classic_slices, enhanced, save


@pytest.fixture
def voxels(oblique_grid, rng):
    return rng.integers(-100, 2000, oblique_grid.shape).astype(np.int16)


@pytest.fixture
def slices(voxels, oblique_grid):
    return classic_slices(voxels, oblique_grid)


def assert_is(scan, voxels, grid):
    scan = scan.reoriented(grid.directions)
    assert scan.grid.matches(grid)
    np.testing.assert_allclose(scan.data, voxels, rtol=1e-6)


def three_planes(count=1, **elements):
    turns = [Rotation.from_euler(axis, 90, degrees=True).as_matrix() for axis in "xyz"]
    grids = [Grid.centred((8, 8, count), 10, directions=turn) for turn in turns]
    elements = {"SeriesInstanceUID": uid.generate_uid(), "SeriesNumber": 1} | elements
    return [one for grid in grids for one in classic_slices(np.ones(grid.shape), grid, **elements)]


@pytest.mark.parametrize("name", ["ge", "hitachi", "philips", "philips_enhanced"])
def test_real_series_equal_their_nifti_twins(name, shared_data):
    twin = nib.squeeze_image(nib.load(shared_data / "dicom" / f"{name}.nii.gz"))
    assert_is(read_scan(shared_data / "dicom" / name), twin.get_fdata(), Grid(twin.shape, twin.affine))


def test_real_thickness_is_kept_apart_from_spacing(shared_data):
    scan = read_scan(shared_data / "dicom" / "sagittal_head")
    assert scan.thickness_mm == 4
    assert scan.grid.spacing_mm[scan.slice_axis] == pytest.approx(4.8)


def test_real_mixed_orientation_is_refused(shared_data):
    with pytest.raises(InputError, match=r"2 different orientations \(2 sagittal, 2 axial\)"):
        read_scan(shared_data / "dicom" / "mixed_orientation")


@settings(max_examples=10)
@given(st.tuples(*[st.integers(-180, 180)] * 3), st.permutations(range(5)), st.booleans())
def test_any_pose_and_order(tmp_path_factory, angles, order, is_enhanced):
    directions = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    grid = Grid.centred((4, 6, 5), (0.9, 0.5, 6.5), (30, -40, 200), directions)
    voxels = np.arange(120).reshape(grid.shape)
    slices = classic_slices(voxels, grid)
    for number, index in enumerate(order):
        slices[index].InstanceNumber, slices[index].RescaleSlope = number, index + 1
    shuffled = [slices[index] for index in order]
    folder = tmp_path_factory.mktemp("dicom")
    paths = save(folder, [enhanced(shuffled)] if is_enhanced else shuffled)
    scan = read_scan(paths[0] if is_enhanced else folder)
    assert_is(scan, voxels * np.arange(1, 6), grid)
    assert (scan.thickness_mm, scan.weights, scan.warnings) == (4, None, ())


def test_strays_copies_and_localisers_are_set_aside(slices, voxels, oblique_grid, tmp_path):
    paths = save(tmp_path / "study" / "series", slices)
    shutil.copy(paths[2], tmp_path / "copy.dcm")
    save(tmp_path, three_planes(3))
    save(tmp_path, classic_slices(voxels, oblique_grid, 2, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]))
    save(tmp_path, classic_slices(voxels, oblique_grid, 4, SeriesDescription="AAHead_Scout"))
    save(tmp_path, three_planes(SeriesInstanceUID=slices[0].SeriesInstanceUID, SeriesNumber=3)[:1])
    save(tmp_path, classic_slices(voxels, oblique_grid, 99, ImagePositionPatient=None))
    (tmp_path / "README.TXT").write_text("Exported.")
    (tmp_path / "empty").touch()
    scan = read_scan(tmp_path)
    assert_is(scan, voxels, oblique_grid)
    assert scan.warnings == ("Localiser or stray images set aside: 28.",)


def test_files_without_a_preamble(slices, voxels, oblique_grid, tmp_path):
    for index, dataset in enumerate(slices):
        del dataset.file_meta
        dataset.save_as(tmp_path / str(index), implicit_vr=True, little_endian=True)
    assert_is(read_scan(tmp_path), voxels, oblique_grid)


def compress(dataset, compression, scratch):
    if compression == "RLE":
        dataset.compress(uid.RLELossless)
        return
    if compression == "deflate":
        dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
        return
    writer = sitk.ImageFileWriter()
    writer.SetImageIO("GDCMImageIO")
    writer.SetFileName(str(scratch))
    writer.SetUseCompression(True)
    writer.SetCompressor(compression)
    writer.Execute(sitk.GetImageFromArray(dataset.pixel_array))
    encoded = pydicom.dcmread(scratch)
    assert encoded.file_meta.TransferSyntaxUID.is_compressed
    dataset.file_meta.TransferSyntaxUID = encoded.file_meta.TransferSyntaxUID
    dataset["PixelData"] = encoded["PixelData"]


@pytest.mark.parametrize("compression", ["RLE", "deflate", "JPEG", "JPEG2000"])
def test_compressed_series(compression, oblique_grid, rng, tmp_path):
    grid = Grid((64, 48, 3), oblique_grid.affine)
    voxels = rng.integers(-100, 2000, grid.shape)
    slices = classic_slices(voxels, grid, RescaleSlope=2, RescaleIntercept=-5)
    for dataset in slices:
        compress(dataset, compression, tmp_path / "scratch.dcm")
    save(tmp_path / "series", slices)
    assert_is(read_scan(tmp_path / "series"), voxels * 2 - 5, grid)


def test_several_series_are_listed_and_one_is_picked(voxels, oblique_grid, tmp_path):
    for number, description, gain in [(3, "t2_tse", 1), (5, "t2_tse_FLAIR", 2), (5, "t1_se", 3)]:
        elements = {"SeriesDescription": description, "SeriesInstanceUID": f"1.2.{gain}"}
        save(tmp_path, classic_slices(voxels * gain, oblique_grid, number, **elements))
    with pytest.raises(
        InputError, match=r"holds 3 series. Pick one with --series.\n.*3 .*t2_tse\n.*5a .*FLAIR"
    ):
        read_scan(tmp_path)
    for wanted, gain in [(3, 1), ("t2_tse", 1), ("flair", 2), ("5b", 3), ("1.2.3", 3)]:
        assert_is(read_scan(tmp_path, series=wanted), voxels * gain, oblique_grid)
    with pytest.raises(InputError, match="2 series that match '5'"):
        read_scan(tmp_path, series="5")
    with pytest.raises(InputError, match="no series '2'"):
        read_scan(tmp_path, series="2")


@pytest.mark.parametrize("keyword", ["EchoTime", "AcquisitionNumber"])
def test_echoes_and_repeats_are_volumes(keyword, voxels, oblique_grid, tmp_path):
    for value in (90, 12):
        save(
            tmp_path,
            classic_slices(voxels + value, oblique_grid, SeriesInstanceUID="1.2", **{keyword: value}),
        )
    with pytest.raises(InputError, match="--volume 0 or 1"):
        read_scan(tmp_path)
    assert_is(read_scan(tmp_path, volume=1), voxels + 90, oblique_grid)


@pytest.mark.parametrize("missing", [[1], [4], [3, 4], [2, 6]])
def test_a_missing_slice_is_a_gap(missing, oblique_grid, tmp_path):
    ramp = np.indices(oblique_grid.shape).sum(0) * 10
    slices = classic_slices(ramp, oblique_grid)
    save(tmp_path, [dataset for index, dataset in enumerate(slices) if index not in missing])
    scan = read_scan(tmp_path)
    assert_is(scan, ramp, oblique_grid)
    acquired = [index not in missing for index in range(9)]
    np.testing.assert_allclose(scan.confidence(oblique_grid)[11, 13], acquired, atol=1e-3)
    assert f"{len(missing)} of 9 slices" in scan.warnings[0]


def test_a_tilted_stack_keeps_its_shear(voxels, oblique_grid, tmp_path):
    affine = oblique_grid.affine.copy()
    affine[:, 2] += affine[:, 1]
    save(tmp_path, classic_slices(voxels, Grid(voxels.shape, affine)))
    scan = read_scan(tmp_path)
    assert_is(scan, voxels, Grid(voxels.shape, affine))
    assert "right angles" in scan.warnings[0]


@pytest.mark.parametrize(
    ("shift", "cause"), [((0, 0, 0.3), "unevenly spaced"), ((3, 0, 0), "shifted sideways")]
)
def test_a_slice_out_of_line_is_refused(shift, cause, slices, oblique_grid, tmp_path):
    position = oblique_grid.to_world(np.add(shift, (0, 0, 4))) * [-1, -1, 1]
    slices[4].ImagePositionPatient = position.round(4).tolist()
    save(tmp_path, slices)
    with pytest.raises(InputError, match=cause):
        read_scan(tmp_path)


def test_too_many_missing_slices_are_refused(slices, tmp_path):
    save(tmp_path, slices[:2] + slices[7:])
    with pytest.raises(InputError, match="too many missing"):
        read_scan(tmp_path)


def test_one_file_of_a_series_asks_for_the_folder(slices, tmp_path):
    with pytest.raises(InputError, match=r"single DICOM slice\. Give the folder"):
        read_scan(save(tmp_path, slices)[0])


def test_truncated_files(slices, tmp_path):
    path = save(tmp_path, slices)[4]
    content = path.read_bytes()
    path.write_bytes(content[:-100])
    with pytest.raises(InputError, match="cut short") as refusal:
        read_scan(tmp_path)
    first_line, second_line = str(refusal.value).splitlines()
    assert PATIENT not in first_line and str(path) in second_line
    path.write_bytes(content[:500])
    assert read_scan(tmp_path).warnings[0] == "DICOM files that could not be read: 1."


def test_a_huge_series_is_refused(voxels, oblique_grid, tmp_path):
    save(tmp_path, classic_slices(voxels, oblique_grid, Rows=20000, Columns=20000))
    with pytest.raises(InputError, match="claims 20000x20000x9 voxels"):
        read_scan(tmp_path)
