"""Files are written by nibabel, SimpleITK and Pillow, and compared with the arrays that went in."""

import bz2
import gzip
import subprocess
import sys
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from clinmorph import InputError
from clinmorph.geometry import Grid
from clinmorph.io import read_image, read_labels, read_mask, read_scan, write_image

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


@pytest.fixture
def voxels(oblique_grid, rng):
    return rng.integers(-200, 3000, oblique_grid.shape).astype(np.int16)


def itk_image(voxels, grid):
    image = sitk.GetImageFromArray(voxels.T)
    image.SetSpacing(grid.spacing_mm.tolist())
    image.SetDirection((LPS[:3, :3] @ grid.directions).ravel().tolist())
    image.SetOrigin((LPS @ grid.affine)[:3, 3].tolist())
    return image


def itk_affine(path):
    image = sitk.ReadImage(path)
    ndim = image.GetDimension()
    affine = np.eye(ndim + 1)
    affine[:-1, :-1] = np.reshape(image.GetDirection(), (ndim, ndim)) * image.GetSpacing()
    affine[:-1, -1] = image.GetOrigin()
    affine[:2] *= -1
    return affine


def nifti(voxels, qform=None, sform=None, unit="mm", sform_code="aligned"):
    image = nib.Nifti1Image(voxels, None)
    image.set_sform(sform, 0 if sform is None else sform_code)
    image.set_qform(qform, 0 if qform is None else "scanner")
    if qform is None and sform is not None:
        image.header["pixdim"][1:4] = np.linalg.norm(sform[:3, :3], axis=0)
    image.header.set_xyzt_units(unit)
    return image


def scaled(affine, factor):
    return np.diag([factor] * 3 + [1]) @ affine


def with_scale_factor(voxels, affine):
    image = nib.Nifti1Image((voxels + 10) * 2, affine)
    image.header.set_slope_inter(0.5, -10)
    return image


NIBABEL_FORMS = {
    "plain.nii": nib.Nifti1Image,
    "plain.nii.gz": nib.Nifti1Image,
    "plain.nii.bz2": nib.Nifti1Image,
    "UPPER.NII.GZ": nib.Nifti1Image,
    "two.nii.gz": nib.Nifti2Image,
    "pair.img": nib.Nifti1Pair,
    "PAIR.HDR": nib.Nifti1Pair,
    "freesurfer.mgz": nib.MGHImage,
    "qform.nii": lambda v, a: nifti(v, qform=a),
    "sform.nii": lambda v, a: nifti(v, sform=a),
    "metres.nii": lambda v, a: nifti(v, scaled(a, 1e-3), scaled(a, 1e-3), "meter"),
    "microns.nii": lambda v, a: nifti(v, scaled(a, 1e3), scaled(a, 1e3), "micron"),
    "scaled.nii": with_scale_factor,
    "big_endian.nii": lambda v, a: nib.Nifti1Image(v, a, nib.Nifti1Header(endianness=">")),
    "four_axes.nii": lambda v, a: nib.Nifti1Image(v[..., None], a),
    "double.nii": lambda v, a: nib.Nifti1Image(v.astype(np.float64), a),
}


def assert_is(scan, voxels, grid):
    assert scan.grid.matches(grid)
    np.testing.assert_array_equal(scan.data, voxels)


@pytest.mark.parametrize("name", NIBABEL_FORMS)
def test_every_nibabel_form_gives_the_same_scan(name, voxels, oblique_grid, tmp_path):
    NIBABEL_FORMS[name](voxels, oblique_grid.affine).to_filename(tmp_path / name)
    for source in (tmp_path / name, nib.load(tmp_path / name)):
        scan = read_scan(source)
        assert_is(scan, voxels, oblique_grid)
        assert scan.warnings == ()
        assert scan.slice_axis == 2


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd", "A.NRRD", "A.MHA"])
def test_every_itk_form_gives_the_same_scan(name, compressed, voxels, oblique_grid, tmp_path):
    sitk.WriteImage(itk_image(voxels, oblique_grid), tmp_path / name.lower(), compressed)
    scan = read_scan((tmp_path / name.lower()).rename(tmp_path / name))
    assert_is(scan, voxels, oblique_grid)
    assert scan.warnings == ()


def test_nrrd_in_ras_metres(tmp_path):
    header = (
        "NRRD0004\ntype: uchar\ndimension: 3\nspace: right-anterior-superior\nsizes: 2 2 2\nencoding: raw\n"
        'space directions: (0.001,0,0) (0,0.002,0) (0,0,0.005)\nspace units: "m" "m" "m"\n'
        "space origin: (0.01,0.02,0.03)\n\n"
    )
    (tmp_path / "a.nrrd").write_bytes(header.encode() + bytes(range(8)))
    np.testing.assert_allclose(read_scan(tmp_path / "a.nrrd").grid.to_world([1, 1, 1]), [11, 22, 35])


@pytest.mark.parametrize(
    ("written", "renamed"), [("a.nii", "b.nii.gz"), ("a.nii.gz", "b.Nii"), ("a.nii.gz", "b.voi")]
)
def test_compression_is_told_by_content(written, renamed, voxels, oblique_grid, tmp_path):
    nib.save(nib.Nifti1Image(voxels, oblique_grid.affine), tmp_path / written)
    assert_is(read_scan((tmp_path / written).rename(tmp_path / renamed)), voxels, oblique_grid)


def test_the_sform_wins_a_conflict_with_a_warning(voxels, oblique_grid, tmp_path):
    nib.save(nifti(voxels, oblique_grid.affine + np.eye(4, k=3), oblique_grid.affine), tmp_path / "a.nii")
    scan = read_scan(tmp_path / "a.nii")
    assert_is(scan, voxels, oblique_grid)
    assert "sform was used" in scan.warnings[0]


def test_a_zeroed_sform_gives_way_to_the_qform(voxels, oblique_grid, tmp_path):
    image = nifti(voxels, qform=oblique_grid.affine)
    content = bytearray(image.to_bytes())
    content[254] = 1  # sform_code
    content[280:328] = bytes(48)
    (tmp_path / "a.nii").write_bytes(content)
    scan = read_scan(tmp_path / "a.nii")
    assert_is(scan, voxels, oblique_grid)
    assert "sform is damaged" in scan.warnings[0]


def test_a_head_is_not_read_as_metres_wide(voxels, tmp_path):
    affine = np.diag([8, 8, 16, 1.0])
    nib.save(nifti(voxels, affine, affine, "meter"), tmp_path / "a.nii")
    scan = read_scan(tmp_path / "a.nii")
    assert scan.grid.spacing_mm.tolist() == [8, 8, 16] and "read as millimetres" in scan.warnings[0]


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mgz", "vector.nrrd", "joined.mha"])
def test_several_volumes_need_a_choice(name, voxels, oblique_grid, tmp_path):
    volumes = [voxels + np.int16(step) for step in range(3)]
    if name.startswith("a."):
        nib.save(nib.Nifti1Image(np.stack(volumes, -1), oblique_grid.affine), tmp_path / name)
    else:
        join = sitk.Compose if name.startswith("vector") else sitk.JoinSeries
        sitk.WriteImage(join([itk_image(volume, oblique_grid) for volume in volumes]), tmp_path / name)
    with pytest.raises(InputError, match=r"3 volumes \(shape 22x26x9x3\). Pick one with --volume 0, 1 or 2"):
        read_scan(tmp_path / name)
    with pytest.raises(InputError, match="no volume 3"):
        read_scan(tmp_path / name, volume=3)
    assert_is(read_scan(tmp_path / name, volume=1), volumes[1], oblique_grid)


def test_nan_voxels_count_as_not_acquired(oblique_grid):
    ramp = np.indices(oblique_grid.shape, np.float32).sum(0) + 1
    holed = ramp.copy()
    holed[5, 5, 5], holed[9, 9, 3], holed[:2] = np.nan, np.inf, np.nan
    image = nib.Nifti1Image(holed, oblique_grid.affine)
    scan = read_scan(image)
    np.testing.assert_array_equal(scan.weights, np.isfinite(holed))
    np.testing.assert_array_equal(scan.data[2:], ramp[2:])
    assert not scan.data[:2].any() and "NaN" in scan.warnings[0]
    assert np.isnan(image.dataobj[5, 5, 5])


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64, np.float64])
def test_large_label_ids_stay_exact(dtype, oblique_grid, rng, tmp_path):
    ids = rng.choice([0, 2**24 + 1, 2**24 + 2, 2**31 - 1], oblique_grid.shape).astype(dtype)
    nib.save(nib.Nifti1Image(ids, oblique_grid.affine, dtype=dtype), tmp_path / "a.nii")
    labels, grid = read_labels(tmp_path / "a.nii")
    write_image(tmp_path / "b.nii.gz", labels, grid)
    assert labels.dtype.kind in "iu"
    np.testing.assert_array_equal(np.asarray(nib.load(tmp_path / "b.nii.gz").dataobj), ids)


def test_fractions_are_not_labels(oblique_grid, rng):
    with pytest.raises(InputError, match="not a label map"):
        read_labels(nib.Nifti1Image(rng.random(oblique_grid.shape), oblique_grid.affine))


@pytest.mark.parametrize("form", ["qform.nii", "sform.nii", "metres.nii", "four_axes.nii", "conflict"])
def test_outputs_lie_on_the_scan_in_nibabel_and_simpleitk(form, voxels, oblique_grid, tmp_path):
    forms = {"conflict": lambda v, a: nifti(v, np.diag([-1, 2, 3, 1]), a)}
    image = (NIBABEL_FORMS | forms)[form](voxels, oblique_grid.affine)
    image.header["descrip"] = image.header["aux_file"] = b"SECRET"
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"SECRET"))
    source, output = tmp_path / "scan.nii", tmp_path / "labels.nii"
    nib.save(image, source)
    scan = read_scan(source)
    write_image(output, scan.data > 0, scan.grid, scan.header)
    np.testing.assert_array_equal(nib.load(output).affine, nib.load(source).affine)
    np.testing.assert_allclose(itk_affine(output), itk_affine(source), atol=1e-6)
    for code in ("qform_code", "sform_code"):
        assert nib.load(output).header[code] == image.header[code]
    assert read_labels(output)[1].matches(scan.grid)
    assert b"SECRET" not in output.read_bytes()


def test_a_header_of_another_grid_is_not_repeated(voxels, oblique_grid, tmp_path):
    write_image(tmp_path / "a.nii", voxels, oblique_grid, nifti(voxels, np.eye(4)).header)
    np.testing.assert_allclose(nib.load(tmp_path / "a.nii").affine, oblique_grid.affine, atol=1e-4)
    np.testing.assert_allclose(itk_affine(tmp_path / "a.nii"), oblique_grid.affine, atol=1e-4)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg", "a.bmp", "a.nii.gz", "a.nrrd", "a.mha"])
def test_2d_worlds_agree_with_simpleitk(name, rng, tmp_path):
    image = sitk.GetImageFromArray(rng.integers(0, 255, (12, 17)).astype(np.uint8))
    image.SetSpacing((0.5, 0.25))
    if name[2] in "nm":
        image.SetOrigin((3, -7))
        image.SetDirection((0.8, -0.6, 0.6, 0.8))
    sitk.WriteImage(image, tmp_path / name)
    scan = read_scan(tmp_path / name)
    decoded = np.atleast_3d(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / name)))[..., 0]
    np.testing.assert_allclose(scan.data.T, decoded, atol=2)
    write_image(tmp_path / "out.nii", scan.data, scan.grid, scan.header)
    for path in (tmp_path / name, tmp_path / "out.nii"):
        np.testing.assert_allclose(scan.grid.affine, itk_affine(path), atol=1e-5)


def test_one_slice_is_2d_and_its_outputs_keep_its_place(voxels, oblique_grid, tmp_path):
    nib.save(nib.Nifti1Image(voxels[..., :1], oblique_grid.affine), tmp_path / "a.nii")
    scan = read_scan(tmp_path / "a.nii")
    np.testing.assert_allclose(scan.grid.spacing_mm, [1.5, 1.2], rtol=1e-6)
    write_image(tmp_path / "b.nii", scan.data, scan.grid, scan.header)
    assert nib.load(tmp_path / "b.nii").shape == (22, 26, 1)
    np.testing.assert_allclose(nib.load(tmp_path / "b.nii").affine, oblique_grid.affine, atol=1e-4)


def test_colour_deep_and_palette_pictures(rng, tmp_path):
    colours = Image.fromarray(rng.integers(0, 255, (12, 17, 4)).astype(np.uint8))
    colours.save(tmp_path / "colour.PNG")
    np.testing.assert_allclose(read_scan(tmp_path / "colour.PNG").data.T, colours.convert("L"), atol=0.6)
    with pytest.raises(InputError, match="in colour"):
        read_labels(tmp_path / "colour.PNG")
    deep = rng.integers(0, 60000, (12, 17)).astype(np.uint16)
    Image.fromarray(deep).save(tmp_path / "deep.png")
    np.testing.assert_array_equal(read_scan(tmp_path / "deep.png").data.T, deep)
    palette = colours.convert("RGB").quantize(5)
    palette.save(tmp_path / "palette.png")
    np.testing.assert_array_equal(read_labels(tmp_path / "palette.png")[0].T, palette)


def test_a_pictures_mask_ignores_dots_per_inch(tmp_path):
    grid = Grid((17, 12), np.diag([-1, -1, 1]))
    Image.fromarray(np.eye(12, 17, dtype=np.uint8) * 255).save(tmp_path / "mask.tif", dpi=(72, 72))
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.tif", grid), np.eye(17, 12))
    assert read_labels(tmp_path / "mask.tif", like=grid)[1].matches(grid)
    assert not read_labels(tmp_path / "mask.tif")[1].matches(grid)


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([-1, 1])] * 3))
def test_a_mask_may_have_any_axis_order(order, flips):
    grid = Grid.centred((5, 5, 4), (1, 1, 6), (9, -20, 3))
    mask = np.random.default_rng(0).random(grid.shape).astype(np.float32)
    turned = nib.Nifti1Image(mask, grid.affine).as_reoriented(np.column_stack([order, flips]))
    np.testing.assert_array_equal(read_mask(turned, grid), mask)


def test_what_is_and_is_not_a_mask(voxels, oblique_grid):
    def read(data, affine=oblique_grid.affine):
        return read_mask(nib.Nifti1Image(data, affine), oblique_grid)

    inside = voxels > 2000
    np.testing.assert_array_equal(read(inside * np.uint8(255)), inside)
    np.testing.assert_array_equal(read(np.where(inside, 2.0, np.nan)), inside)
    assert not read(np.zeros_like(voxels)).any()
    with pytest.raises(InputError, match="not a mask"):
        read(np.abs(voxels))
    with pytest.raises(InputError, match="it has 22x26x8 voxels"):
        read(voxels[..., 1:])
    with pytest.raises(InputError, match=r"3\.00 mm apart"):
        read(voxels, oblique_grid.affine + np.eye(4, k=3) * 3)


@pytest.mark.parametrize("name", ["a.seg.nrrd", "a.nii.gz"])
@pytest.mark.parametrize("box", [np.s_[3:9, 5:7, 2:6], np.s_[3:9, 5:7, 4:5], np.s_[9:3:-1, 5:7, 2:6]])
def test_a_cropped_mask_gets_its_zeros_back(box, name, voxels, oblique_grid, tmp_path):
    mask = np.zeros(oblique_grid.shape, np.uint8)
    mask[box] = voxels[box] > 1000
    sitk.WriteImage(itk_image(mask, oblique_grid)[box], tmp_path / name)
    np.testing.assert_array_equal(read_mask(tmp_path / name, oblique_grid), mask)


SUFFIXES = [".nii", ".nii.gz", ".mgz", ".nrrd", ".mha", ".png", ".jpg", ".tif", ".dcm"]


@pytest.mark.parametrize(
    "content", [b"", b"Not an image.\n" * 99, bytes(999), bytes(range(256)) * 9], ids=len
)
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_that_are_no_images_give_one_message(suffix, content, tmp_path, capfd):
    (tmp_path / f"bad{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad{suffix} is (empty|not a)"):
        read_scan(tmp_path / f"bad{suffix}")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("suffix", SUFFIXES[:-1])
def test_a_truncated_file_is_refused(suffix, compressed, voxels, oblique_grid, tmp_path, capfd):
    path = tmp_path / f"cut{suffix}"
    if suffix == ".mgz":
        nib.save(nib.MGHImage(voxels, oblique_grid.affine), path)
    elif suffix in (".png", ".jpg", ".tif"):
        sitk.WriteImage(sitk.GetImageFromArray(voxels.reshape(44, -1).astype(np.uint8)), path, compressed)
    else:
        sitk.WriteImage(itk_image(voxels, oblique_grid), path, compressed)
    content = path.read_bytes()
    for fraction in (0.01, 0.5, 0.9):
        path.write_bytes(content[: int(len(content) * fraction)])
        with pytest.raises(InputError, match=f"cut{suffix}"):
            read_scan(path)
    assert capfd.readouterr() == ("", "")


def test_a_flipped_bit_fails_the_checksum(voxels, oblique_grid, tmp_path):
    content = bytearray(gzip.compress(nib.Nifti1Image(voxels, oblique_grid.affine).to_bytes(), 0))
    content[5000] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_scan(tmp_path / "a.nii.gz")


def test_packed_zeros_after_the_voxels_are_not_read_to_their_end(voxels, tmp_path):
    content = (
        bz2.compress(nib.Nifti1Image(voxels, np.eye(4)).to_bytes()) + bz2.compress(bytes(2**22)) * 40_000
    )
    (tmp_path / "a.nii.bz2").write_bytes(content)
    with pytest.raises(InputError, match="goes on for over 32 MiB"):
        read_scan(tmp_path / "a.nii.bz2")


@pytest.mark.parametrize("value", [0, 7, np.nan])
def test_a_constant_is_no_scan_but_is_an_image(value):
    image = nib.Nifti1Image(np.full((4, 4, 4), value, np.float32), np.eye(4))
    with pytest.raises(InputError, match="holds no image"):
        read_scan(image)
    np.testing.assert_array_equal(read_image(image)[0], image.dataobj)


def huge_header(suffix):
    if suffix == ".nrrd":
        return b"NRRD0004\ntype: short\ndimension: 3\nsizes: 20000 20000 20000\nencoding: raw\n\n"
    if suffix == ".mha":
        return b"NDims = 3\nDimSize = 20000 20000 20000\nElementType = MET_SHORT\nElementDataFile = LOCAL\n"
    header = nib.freesurfer.mghformat.MGHHeader() if suffix == ".mgh" else nib.Nifti1Header()
    header.set_data_shape((20000,) * 3)
    return header.binaryblock + bytes(999)


@pytest.mark.parametrize("suffix", [".nii", ".mgh", ".nrrd", ".mha"])
def test_a_huge_header_is_refused_before_any_allocation(suffix, tmp_path):
    import clinmorph.io.itk_formats  # noqa: F401  (so that its import is not counted)

    (tmp_path / f"a{suffix}").write_bytes(huge_header(suffix))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="claims 20000x20000x20000 voxels, and the limit is 268,435,456"):
            read_scan(tmp_path / f"a{suffix}")
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("name", "lost"), [("a.hdr", "a.img"), ("a.mhd", "a.raw"), ("a.nhdr", "a.raw")])
def test_a_header_without_its_data(name, lost, voxels, tmp_path):
    sitk.WriteImage(sitk.GetImageFromArray(voxels), tmp_path / name)
    (tmp_path / lost).unlink()
    with pytest.raises(InputError, match="is missing"):
        read_scan(tmp_path / name)


@pytest.mark.filterwarnings("error")
@given(st.lists(st.tuples(st.integers(0, 351), st.sampled_from([0, 1, 127, 128, 255])), max_size=30))
def test_any_damaged_header_is_read_or_refused(tmp_path_factory, damage):
    content = bytearray(
        nifti(np.arange(24, dtype=np.int16).reshape(2, 3, 4), np.eye(4), np.eye(4)).to_bytes()
    )
    for position, value in damage:
        content[position] = value
    path = tmp_path_factory.getbasetemp() / "fuzzed.nii"
    path.write_bytes(content)
    try:
        scan = read_scan(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(scan.data).all()
        write_image(path, scan.data, scan.grid, scan.header)
        np.testing.assert_array_equal(read_scan(path).data, scan.data)


def test_reading_nifti_loads_no_other_reader(voxels, tmp_path):
    nib.save(nib.Nifti1Image(voxels, np.eye(4)), tmp_path / "a.nii.gz")
    code = (
        "import sys; from clinmorph.io import read_scan; read_scan(sys.argv[1]);"
        "print(sorted({'SimpleITK', 'clinmorph.io.dicom', 'torch', 'scipy.ndimage'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.nii.gz"], text=True) == "[]\n"
