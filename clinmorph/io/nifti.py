"""Write NIfTI files that carry geometry and nothing about the patient."""

import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from clinmorph.geometry import Grid
from clinmorph.geometry.kernels import lift_matrix
from clinmorph.io.atomic import whole_file


def write_image(path: str | os.PathLike[str], data: np.ndarray, grid: Grid, header: Any = None) -> None:
    """Write `.nii` or `.nii.gz`, whole or not at all. Only geometry is taken from `header`."""
    save_nifti(path, nifti_image(data, grid, header))


def nifti_image(data: np.ndarray, grid: Grid, header: Any = None) -> nib.Nifti1Image:
    affine = lift_matrix(grid.affine)
    data = data.astype(np.uint8) if data.dtype == np.bool_ else data
    image = nib.Nifti1Image(data, affine, dtype=data.dtype)
    image.header.set_xyzt_units("mm")
    if isinstance(header, nib.Nifti1Header) and np.allclose(header.get_best_affine(), affine, atol=1e-4):
        image.set_qform(header.get_qform() if header["qform_code"] else affine, int(header["qform_code"]))
        image.set_sform(affine, int(header["sform_code"]))
    else:
        image.set_qform(affine, "scanner")
        image.set_sform(affine, "scanner")
    return image


def save_nifti(path: str | os.PathLike[str], image: nib.Nifti1Image) -> None:
    content = image.to_bytes()
    if Path(path).name.lower().endswith(".gz"):
        # ISA-L writes ordinary gzip several times as fast as zlib.
        content = igzip.compress(content, compresslevel=1, mtime=0)
    with whole_file(path) as partial:
        partial.write_bytes(content)
