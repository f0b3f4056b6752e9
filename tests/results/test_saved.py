"""What a result folder keeps of a result, and `clinmorph.load`."""

import io
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import clinmorph
from clinmorph.geometry import Grid, Mapping
from clinmorph.io import write_image
from clinmorph.io.precision import step_of
from clinmorph.io.transforms import write_field
from tests.evaluation_phantom import ORIGIN_MM, make_atlas, make_scan, registration_of


def test_a_loaded_result_is_the_one_that_was_saved(tmp_path):
    result = registration_of(make_scan()[0], make_atlas(), status="check", reasons=("Look.",))
    result.save(tmp_path)
    loaded = clinmorph.load(tmp_path)
    assert loaded.quality == result.quality and loaded.wmh is None and loaded.lesions_in("atlas") is None
    assert loaded.volumes_ml == pytest.approx(result.volumes_ml, abs=1e-3)
    assert [row.name for row in loaded.regions] == [row.name for row in result.regions]
    for name, most in (("labels", 0), ("brain_mask", 0), ("scan_in_atlas", 0.5), ("confidence", 0.004)):
        ours, stored = getattr(result, name), getattr(loaded, name)
        assert stored.dtype == ours.dtype and np.abs(1.0 * stored - ours).max() <= most
        assert np.array_equal(result.image(name).get_fdata(), ours)
        assert np.allclose(result.image(name).affine, loaded.image(name).affine)
    points_mm = ORIGIN_MM + np.array([[5.0, -20, 9]])
    assert np.abs(loaded.mapping(points_mm) - result.mapping(points_mm)).max() < 0.01
    assert np.abs(loaded.mapping.inverse()(result.mapping(points_mm)) - points_mm).max() < 0.01
    for one in (result, loaded):
        assert "check.\n  Look." in repr(one) and len(repr(one)) < 300
        assert np.asarray(Image.open(io.BytesIO(one._repr_png_()))).std() > 20
        with pytest.raises(clinmorph.InputError, match="Choose from"):
            one.image("nothing")


@pytest.mark.parametrize("commit", ["e8b6c57", "4736690"])
def test_an_earlier_releases_folders_load(commit, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / f"stored/folders_{commit}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    for result in (clinmorph.load(tmp_path / "one"), clinmorph.load(tmp_path / "cohort")["a"]):
        assert result.quality.status == "ok" and set(np.unique(result.labels)) == {0, *result.volumes_ml}
        assert np.abs(result.mapping([[3.0, -2, 1]])).max() < 0.1
        assert result.jacobian.shape == result.scan_in_atlas.shape and result._repr_png_() and repr(result)
        assert all(row.wmh_ml is None for row in result.regions) and result.segmentation is None
    with pytest.raises(clinmorph.InputError, match="not one scan's finished result"):
        clinmorph.load(tmp_path / "pair")


def test_a_stored_field_is_within_a_hundredth_of_a_millimetre(tmp_path, oblique_grid, rng):
    vectors_mm = rng.normal(0, 20, (*oblique_grid.shape, 3))
    write_field(tmp_path / "f.nii.gz", Mapping.from_displacement(oblique_grid, vectors_mm), oblique_grid)
    stored = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "f.nii.gz")).transpose(2, 1, 0, 3)
    assert np.linalg.norm(stored * [-1, -1, 1] - vectors_mm, axis=-1).max() < 0.01


@given(st.floats(-8, 8), st.floats(-3, 3), st.booleans(), st.sampled_from([1, 1e4]))
def test_an_image_keeps_its_scans_precision(tmp_path_factory, power, shift, is_whole, outlier):
    scan = (np.random.default_rng(0).random((20, 20, 10)) + shift) * 10**power
    scan[0, 0, 0] *= outlier
    scan = (np.rint(scan) if is_whole else scan).astype(np.float32)
    between, path = (scan + np.roll(scan, 1)) / 2, tmp_path_factory.mktemp("steps") / "a.nii.gz"
    write_image(path, between, Grid.centred(scan.shape, 1), step=step_of(scan))
    for stored in (nib.load(path).get_fdata(), sitk.GetArrayFromImage(sitk.ReadImage(path)).T):
        assert np.abs(stored - between).max() <= (0.5 if is_whole else 10**power / 8000)
