import pickle
import shutil
import tracemalloc
import zlib

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import DataElement, Dataset, uid
from scipy.spatial.transform import Rotation

from clinmorph import InputError
from clinmorph.geometry import Grid
from clinmorph.io import read_labels, read_scan
from clinmorph.io.images import refuse_other_modality, refuse_other_patient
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
    assert scan.warnings == (
        "Localiser or stray images set aside: 28.",
        "Colour, mosaic, tiled or unplaced images set aside: 9.",
    )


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
    with pytest.raises(InputError, match="claims 20000x20000 voxels"):
        read_scan(tmp_path)


@pytest.mark.parametrize(
    "elements", [{"PhotometricInterpretation": "MONOCHROME1"}, {"PresentationLUTShape": "INVERSE"}]
)
def test_a_negative_is_inverted_but_label_ids_are_not(elements, voxels, oblique_grid, tmp_path):
    voxels -= voxels.min()
    save(tmp_path, classic_slices(4095 - voxels, oblique_grid, **elements))
    assert_is(read_scan(tmp_path), voxels, oblique_grid)
    assert read_labels(tmp_path)[0].max() == 4095


@pytest.mark.parametrize(
    ("padding", "tags"),
    [([-32768], [("SS", -32768)]), ([-32768], [("US", 32768)]), ([9000, 9005], [("SS", 9005), ("SS", 9000)])],
)
@pytest.mark.parametrize("is_negative", [False, True])
def test_padding_is_background(padding, tags, is_negative, voxels, oblique_grid, tmp_path):
    voxels -= voxels.min()
    voxels[0, 0, 0] = voxels[-1, -1, -1] = 0
    stored = 4095 - voxels if is_negative else voxels.copy()
    stored[: len(padding)], voxels[: len(padding)] = np.reshape(padding, (-1, 1, 1)), 0
    kind = "MONOCHROME1" if is_negative else "MONOCHROME2"
    slices = classic_slices(stored, oblique_grid, RescaleSlope=2, PhotometricInterpretation=kind)
    for dataset in slices:
        for keyword, tag in zip(("PixelPaddingValue", "PixelPaddingRangeLimit"), tags, strict=False):
            dataset.add_new(keyword, *tag)
    save(tmp_path, slices)
    assert_is(read_scan(tmp_path), 2 * voxels, oblique_grid)


@pytest.mark.parametrize("high_bit", [11, 13, 15])
def test_only_the_stored_bits_count(high_bit, voxels, oblique_grid, tmp_path):
    overlay = 0xFFFF & ~(0xFFF << (high_bit - 11))
    words = (voxels.astype(int) & 0xFFF) << (high_bit - 11) | overlay
    save(tmp_path, classic_slices(words, oblique_grid, BitsStored=12, HighBit=high_bit))
    assert_is(read_scan(tmp_path), voxels, oblique_grid)


def test_a_modality_lookup_table_is_applied(oblique_grid, rng, tmp_path):
    stored, table = rng.integers(10, 14, oblique_grid.shape), Dataset()
    table.add_new("LUTDescriptor", "US", [4, 10, 16])
    table.add_new("LUTData", "US", [0, 1, 4, 9])
    save(tmp_path, classic_slices(stored, oblique_grid, ModalityLUTSequence=[table]))
    assert_is(read_scan(tmp_path), (stored - 10) ** 2, oblique_grid)


@pytest.mark.parametrize(
    ("tag", "kind", "values"),
    [
        ("DiffusionBValue", "FD", (0, 1000)),
        (0x0019100C, "IS", (500, 1000)),
        ("DiffusionGradientOrientation", "FD", ([0, 1, 0], [1, 0, 0])),
        ("InversionTime", "DS", (700, 2500)),
        ("FlipAngle", "DS", (5, 20)),
        ("AcquisitionTime", "TM", ("095900", "100100")),
    ],
)
def test_volumes_are_told_apart_without_instance_numbers(tag, kind, values, voxels, oblique_grid, tmp_path):
    for gain, value in reversed(list(enumerate(values, 1))):
        slices = classic_slices(voxels * gain, oblique_grid, SeriesInstanceUID="1.2", InstanceNumber=None)
        for index, dataset in enumerate(slices):
            dataset.add_new(tag, kind, value)
            dataset.TriggerTime = 50 * index + gain  # by slice, so it separates nothing
        save(tmp_path, slices)
    for volume in (0, 1):
        assert_is(read_scan(tmp_path, volume=volume), voxels * (volume + 1), oblique_grid)


def test_numbered_volumes_keep_their_order_of_acquisition(voxels, oblique_grid, tmp_path):
    for number, b_value in enumerate([0, 1000, 0]):
        elements = {"SeriesInstanceUID": "1.2", "AcquisitionNumber": number, "DiffusionBValue": b_value}
        save(tmp_path, classic_slices(voxels + number, oblique_grid, **elements))
    assert_is(read_scan(tmp_path, volume=1), voxels + 1, oblique_grid)


def test_repeats_with_no_order_are_refused(voxels, oblique_grid, tmp_path):
    for gain in (1, 2):
        save(tmp_path, classic_slices(voxels * gain, oblique_grid, SeriesInstanceUID="1.2"))
    with pytest.raises(InputError, match="no tag says which belong together"):
        read_scan(tmp_path, volume=0)


@settings(max_examples=12)
@given(st.sampled_from([3, 4, 5.5]), st.sampled_from([6, 7.5, 9]), st.sampled_from([0, 1]), st.booleans())
def test_two_spacings_are_read_at_their_true_positions(tmp_path_factory, fine, wide, joint, is_reversed):
    gaps_mm = [fine] * 4 + [(fine + wide) / 2] * joint + [wide] * 6
    heights_mm = np.cumsum([0, *gaps_mm[:: -1 if is_reversed else 1]])
    grid = Grid((4, 4, len(heights_mm)), np.eye(4))
    slices = classic_slices(np.broadcast_to(4 * heights_mm, grid.shape), grid)
    for dataset, height_mm in zip(slices, heights_mm, strict=True):
        dataset.ImagePositionPatient = [0, 0, height_mm]
    scan = read_scan(save(tmp_path_factory.mktemp("spacings"), slices)[0].parent)
    np.testing.assert_allclose(scan.data / 4, scan.grid.points_mm()[..., 2], atol=0.1)
    assert np.ptp(scan.data) / 4 == heights_mm[-1] and "spacing changes" in scan.warnings[0]


@pytest.mark.parametrize(
    ("elements", "cause"),
    [
        ({"SamplesPerPixel": 3, "PhotometricInterpretation": "RGB"}, "in colour"),
        ({"PhotometricInterpretation": "PALETTE COLOR"}, "in colour"),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "MOSAIC"]}, "mosaic"),
        ({"Manufacturer": "UIH", 0x00651050: DataElement(0x00651050, "DS", 24)}, "UIH tiled"),
    ],
)
def test_what_is_no_grey_slice_is_refused_as_what_it_is(
    elements, cause, slices, voxels, oblique_grid, tmp_path
):
    other = classic_slices(voxels, oblique_grid, 7)
    for dataset in other:
        dataset.update(elements)
    save(tmp_path, other)
    with pytest.raises(InputError, match=cause):
        read_scan(tmp_path)
    save(tmp_path, slices)
    assert_is(read_scan(tmp_path), voxels, oblique_grid)
    with pytest.raises(InputError, match=cause):
        read_scan(tmp_path, series=7)


def test_a_lost_end_slice_is_named(slices, tmp_path):
    del slices[0].ImagePositionPatient
    save(tmp_path, slices)[-1].write_bytes(b"")
    assert [text[-4:] for text in read_scan(tmp_path).warnings] == [": 1.", ": 1."]


@pytest.mark.parametrize("other", [{"PatientID": "HUSH2"}, {"PatientName": "HUSH^B"}])
def test_two_patients_are_refused_and_never_shown(other, slices, voxels, oblique_grid, tmp_path):
    save(tmp_path / "a", slices)
    save(tmp_path / "b", classic_slices(voxels, oblique_grid, 4, **other))
    with pytest.raises(InputError, match="more than one patient") as in_one_folder:
        read_scan(tmp_path, series=4)
    scan = read_scan(tmp_path / "a")
    with pytest.raises(InputError, match="another patient") as apart:
        refuse_other_patient("b", read_scan(tmp_path / "b"), scan)
    shown = f"{in_one_folder.value} {apart.value} {scan} {pickle.dumps(scan)}"
    assert PATIENT not in shown and "HUSH" not in shown
    assert not pickle.loads(pickle.dumps(scan)).dicom.patient


def test_one_patient_may_be_spelled_in_two_ways(slices, voxels, oblique_grid, tmp_path):
    save(tmp_path, slices + classic_slices(voxels, oblique_grid, 4, PatientName="Secret^^", PatientID=""))
    assert read_scan(tmp_path, series=4).grid.shape == voxels.shape


def test_ct_is_known_by_its_modality(voxels, oblique_grid, tmp_path):
    save(tmp_path, classic_slices(voxels, oblique_grid, Modality="CT"))
    with pytest.raises(InputError, match="head is CT"):
        refuse_other_modality("head", read_scan(tmp_path))


@pytest.mark.parametrize(("side", "message"), [(46000, "claims 46000x46000"), (None, "damaged")])
def test_a_deflated_file_is_inflated_only_as_far_as_its_header_allows(side, message, slices, tmp_path):
    slices[0].file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    slices[0].update({"Rows": side, "Columns": side} if side else {})
    path = save(tmp_path, slices)[0]
    content = path.read_bytes()
    start = 144 + int.from_bytes(content[140:144], "little")
    packer = zlib.compressobj(wbits=-15)
    head, zeros = (
        packer.compress(part) + packer.flush(zlib.Z_FULL_FLUSH)
        for part in (zlib.decompress(content[start:], -15), bytes(2**20))
    )
    path.write_bytes(content[:start] + head + zeros * 4000 + packer.flush())
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        read_scan(tmp_path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 1e8


def test_folders_have_a_limit_of_depth(tmp_path):
    tmp_path.joinpath(*"a" * 100).mkdir(parents=True)
    with pytest.raises(InputError, match="nested over 64 deep"):
        read_scan(tmp_path)
