"""Other tools' displacement fields are read as SimpleITK reads them."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from clinmorph.io.transforms import read_field


@pytest.mark.filterwarnings("ignore:.*placed as ITK places it")
@pytest.mark.parametrize("intent", [1006, 1007])
@pytest.mark.parametrize("header", ["plain", "conflict", "no forms", "microns"])
def test_a_field_moves_points_as_in_simpleitk(intent, header, oblique_grid, rng, tmp_path):
    affine = np.diag([1000, 1000, 1000, 1] if header == "microns" else [1] * 4) @ oblique_grid.affine
    image = nib.Nifti1Image(rng.normal(0, 3, (*oblique_grid.shape, 1, 3)).astype(np.float32), affine)
    image.header.set_intent(intent)
    image.header.set_xyzt_units("micron" if header == "microns" else "mm")
    image.set_qform(affine, 0 if header == "no forms" else 1)
    image.set_sform(affine + np.eye(4, k=3) * 9 * (header == "conflict"), 0 if header == "no forms" else 2)
    nib.save(image, tmp_path / "field.nii")
    field = sitk.ReadImage(tmp_path / "field.nii", sitk.sitkVectorFloat64)
    point = field.TransformContinuousIndexToPhysicalPoint((7.3, 11.6, 4.2))
    expected = sitk.DisplacementFieldTransform(field).TransformPoint(point)
    flip = np.array([-1, -1, 1])
    np.testing.assert_allclose(read_field(tmp_path / "field.nii")(point * flip) * flip, expected, atol=0.01)
