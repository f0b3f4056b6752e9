"""ITK displacement fields, as ANTs, SimpleITK and Slicer read them."""

import os

import nibabel as nib
import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.kernels import lift_shape
from clinmorph.io.nifti import nifti_image, save_nifti

_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)
_STEPS_A_MM = 256  # rounding to 4 microns halves the compressed file


def write_field(path: str | os.PathLike[str], mapping: Mapping, grid: Grid) -> None:
    """Save `mapping`, sampled on `grid`, as LPS displacements in millimetres."""
    vectors = mapping.displacement_mm(grid)
    components = np.empty((*lift_shape(grid.shape), 1, grid.ndim), np.float32, order="F")
    for axis in range(grid.ndim):
        steps = np.rint(vectors[..., axis] * (_RAS_TO_LPS[axis] * _STEPS_A_MM))
        components[:, :, :, 0, axis] = (steps / _STEPS_A_MM).reshape(components.shape[:3])
    image = nifti_image(components, grid)
    image.header.set_intent("vector")
    save_nifti(path, image)


def read_field(path: str | os.PathLike[str]) -> Mapping:
    """The mapping that an ITK displacement field in NIfTI form describes."""
    return Mapping.from_displacement(*read_vectors(path))


def read_vectors(path: str | os.PathLike[str]) -> tuple[Grid, np.ndarray]:
    """An ITK displacement field's grid, and its vectors in RAS millimetres."""
    try:
        image = nib.Nifti1Image.from_filename(path)
        components = np.asarray(image.dataobj, np.float32)
    except Exception as error:  # nibabel, gzip and zlib each raise their own
        raise InputError(f"{path} cannot be read as a displacement field: {error}") from error
    ndim = components.shape[-1]
    if components.ndim != 5 or ndim not in (2, 3) or not np.isfinite(components).all():
        raise InputError(f"{path} is not an ITK displacement field: its shape is {components.shape}.")
    kept = [*range(ndim), 3]
    grid = Grid(components.shape[:ndim], image.affine[np.ix_(kept, kept)])
    return grid, components.reshape(*grid.shape, ndim) * _RAS_TO_LPS[:ndim]
