"""ITK displacement fields and matrices, as ANTs, SimpleITK and Slicer read them."""

import math
import os
from typing import Any

import nibabel as nib
import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.kernels import grid_points, lift_matrix, lift_shape
from clinmorph.io.atomic import whole_file
from clinmorph.io.nifti import nifti_grid, nifti_image, save_nifti
from clinmorph.runtime.input_warnings import warn_user
from clinmorph.runtime.parallel import inline_kernel, kernel

_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)
_DISPLACEMENT_INTENT = 1006
# Each bit rounded away shrinks the file. Scaled integers would be smaller still, but they crash ITK.
_STEPS_A_MM = 64
_MOST_ERROR_STEPS = 0.0099 * _STEPS_A_MM


def write_field(path: str | os.PathLike[str], mapping: Mapping, grid: Grid) -> None:
    """Save `mapping`, sampled on `grid`, as LPS displacements in millimetres, to within 0.01 mm."""
    # With the grid's axes reversed, points come in the file's order.
    reversed_grid = Grid(grid.shape[::-1], grid.affine[:, [*reversed(range(grid.ndim)), grid.ndim]])
    _, ny, nz = lift_shape(reversed_grid.shape)
    to_world = lift_matrix(reversed_grid.affine)
    components = np.empty((grid.ndim, math.prod(grid.shape)), np.float32)

    def store(points: np.ndarray, rows: slice) -> None:
        starts = grid_points(rows.start // (ny * nz), rows.stop // (ny * nz), ny, nz, to_world)
        _store_rounded(points, starts, components, rows.start)

    mapping.visit(reversed_grid, store)
    image = nifti_image(components.reshape(grid.ndim, 1, *lift_shape(grid.shape)[::-1]).T, grid)
    image.header.set_intent("vector")
    save_nifti(path, image, level=3)  # it gains nothing on images


@inline_kernel
def _rounded(steps: float, other: float, third: float) -> float:
    """To a whole step, or to a half step where whole ones would leave the vector too far off."""
    error, second, last = (
        abs(np.rint(steps) - steps),
        abs(np.rint(other) - other),
        abs(np.rint(third) - third),
    )
    larger, smaller = max(second, last), min(second, last)
    larger = 0.5 - larger if larger > error else larger  # the worst part is refined first, and two suffice
    is_refined = (error >= smaller) & (error**2 + larger**2 + smaller**2 > _MOST_ERROR_STEPS**2)
    return float(np.rint(2 * steps) / 2 if is_refined else np.rint(steps))


@kernel
def _store_rounded(ends: np.ndarray, starts: np.ndarray, components: np.ndarray, first: int) -> None:
    for n in range(len(ends)):
        x = (starts[n, 0] - ends[n, 0]) * _STEPS_A_MM
        y = (starts[n, 1] - ends[n, 1]) * _STEPS_A_MM
        z = (ends[n, 2] - starts[n, 2]) * _STEPS_A_MM
        components[0, first + n] = _rounded(x, y, z) / _STEPS_A_MM
        components[1, first + n] = _rounded(y, z, x) / _STEPS_A_MM
        if len(components) == 3:
            components[2, first + n] = _rounded(z, x, y) / _STEPS_A_MM


def write_matrix(path: str | os.PathLike[str], mapping: Mapping) -> None:
    """Save an affine `mapping` as an ITK text transform."""
    flip = np.diag([*_RAS_TO_LPS[: mapping.ndim], 1])
    matrix = flip @ mapping.affine @ flip
    parameters = [*matrix[:-1, :-1].ravel().tolist(), *matrix[:-1, -1].tolist()]
    with whole_file(path) as partial:
        partial.write_text(
            "#Insight Transform File V1.0\n#Transform 0\n"
            f"Transform: AffineTransform_double_{mapping.ndim}_{mapping.ndim}\n"
            f"Parameters: {' '.join(map(str, parameters))}\nFixedParameters:{' 0' * mapping.ndim}\n"
        )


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
    header: Any = image.header
    # The NIfTI standard's "displacement vector" is RAS, and ITK converts it. It takes any other as LPS.
    is_ras = header["intent_code"] == _DISPLACEMENT_INTENT
    grid = _grid_as_in_itk(path, image, components.shape[:ndim])
    vectors_mm = components.reshape(*grid.shape, ndim)
    return grid, vectors_mm if is_ras else vectors_mm * _RAS_TO_LPS[:ndim]


def _grid_as_in_itk(path: str | os.PathLike[str], image: nib.Nifti1Image, shape: tuple[int, ...]) -> Grid:
    """Where the header's forms are absent, disagree or are not in millimetres, ITK has its own rules."""
    ndim = len(shape)
    grid, doubts = nifti_grid(str(path), image.header)
    kept = [*range(ndim), 3]
    plain = Grid(shape, image.affine[np.ix_(kept, kept)])
    if not doubts and grid.matches(plain):
        return plain

    import SimpleITK as sitk

    from clinmorph.io.itk_formats import quiet_itk

    try:
        with quiet_itk():
            field = sitk.ReadImage(os.fspath(path))
    except RuntimeError as error:
        raise InputError(f"{path} is not an ITK displacement field: ITK cannot read its header.") from error
    if field.GetDimension() != ndim:
        raise InputError(f"{path} is not an ITK displacement field: its intent is not a vector's.")
    for doubt in doubts:
        warn_user(f"{path} was placed as ITK places it. {doubt.split('. ')[0].rstrip('.')}.")
    linear = np.reshape(field.GetDirection(), (ndim, ndim)) * field.GetSpacing()
    return Grid(shape, np.diag([*_RAS_TO_LPS[:ndim], 1]) @ homogeneous(linear, field.GetOrigin()))
