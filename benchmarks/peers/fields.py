"""Write a peer's result, for the tools that have no ITK field of their own."""

import nibabel as nib
import numpy as np


def grid_points_mm(image: nib.Nifti1Image) -> np.ndarray:
    return nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))


def write_field(fixed: nib.Nifti1Image, in_atlas_mm: np.ndarray) -> None:
    """`in_atlas_mm` is the RAS point to which each voxel of `fixed` goes."""
    lps_mm = (in_atlas_mm - grid_points_mm(fixed)) * [-1, -1, 1]
    field = nib.Nifti1Image(lps_mm[:, :, :, None].astype(np.float32), fixed.affine)
    field.header.set_intent("vector")
    nib.save(field, "field.nii")
