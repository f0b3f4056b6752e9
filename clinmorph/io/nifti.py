"""The geometry in a NIfTI header, and NIfTI files that carry it and nothing about the patient."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.spatialimages import HeaderDataError

from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.geometry.kernels import lift_matrix
from clinmorph.io.atomic import whole_file
from clinmorph.io.precision import in_steps
from clinmorph.io.raw import SIDES_UNKNOWN, make_grid

_GEOMETRY_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
_SPACE_UNIT_BITS, _TIME_UNIT_BITS = 0b111, 0b111000
_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}
_HEAD_VIEW_MM = (50, 1000)
_CONFLICT_MM = 0.5
_LONGEST_NIFTI1_AXIS = 32767


def nifti_grid(name: str, header: Any) -> tuple[Grid, list[str]]:
    """The grid that a header describes, and what had to be assumed: the sform, else the qform."""
    shape = header.get_data_shape()[:3]
    sform = _usable(name, shape, header.get_sform() if header["sform_code"] > 0 else None)
    qform = _usable(name, shape, _qform(header) if header["qform_code"] > 0 else None)
    warnings = []
    if sform is None and qform is None and (header["sform_code"] > 0 or header["qform_code"] > 0):
        raise InputError(
            f"{name} has a damaged header: its voxel size or orientation is zero or not a number."
        )
    if sform is None and header["sform_code"] > 0:
        warnings.append("The header's sform is damaged, so its qform was used.")
    affine = sform if sform is not None else qform
    if affine is None:
        zooms = np.abs(header["pixdim"][1:4])
        # ITK's guess for a 2D file, and nibabel's for a 3D one.
        affine = np.diag([*-zooms[:2], 1, 1]) if len(shape) == 2 else _analyze_affine(shape, zooms)
        warnings.append(f"The header has neither a qform nor an sform. {SIDES_UNKNOWN}.")
    mm_a_unit = _mm_a_unit(header, make_grid(name, shape, affine), warnings)
    to_mm = np.diag([mm_a_unit] * 3 + [1])
    if sform is not None and qform is not None:
        warnings += _conflict((*shape, 1)[:3], to_mm @ sform, to_mm @ qform)
    return make_grid(name, shape, to_mm @ affine), warnings


def _analyze_affine(shape: tuple[int, ...], zooms: np.ndarray) -> np.ndarray:
    return nib.volumeutils.shape_zoom_affine(shape, zooms, x_flip=True)


def _qform(header: Any) -> np.ndarray | None:
    header = header.copy()
    pixdim = header["pixdim"]
    pixdim[0], pixdim[1:4] = -1 if pixdim[0] < 0 else 1, np.abs(pixdim[1:4])
    try:
        qform: np.ndarray = header.get_qform()
    except (HeaderDataError, ValueError):
        return None
    return qform


def _usable(name: str, shape: tuple[int, ...], affine: np.ndarray | None) -> np.ndarray | None:
    if affine is not None:
        try:
            make_grid(name, shape, affine)
        except InputError:
            return None
    return affine


def _mm_a_unit(header: Any, grid: Grid, warnings: list[str]) -> float:
    unit, factor = _UNITS.get(int(header["xyzt_units"]) & _SPACE_UNIT_BITS, ("millimetres", 1.0))
    low, high = _HEAD_VIEW_MM
    extent = (grid.spacing_mm * grid.shape).max()
    if factor != 1 and grid.ndim == 3 and low < extent < high:
        warnings.append(
            f"The header says {unit}, but a head is not {extent:.0f} {unit} across: read as millimetres."
        )
        return 1.0
    return factor


def _conflict(shape: tuple[int, ...], sform: np.ndarray, qform: np.ndarray) -> list[str]:
    corners = np.array([(*(np.array(corner) * shape), 1) for corner in np.ndindex(2, 2, 2)])
    apart_mm = np.linalg.norm(corners @ (sform - qform).T, axis=1).max()
    if apart_mm <= _CONFLICT_MM:
        return []
    if np.linalg.det(sform) * np.linalg.det(qform) < 0:
        return [f"The header's qform and sform mirror each other. {SIDES_UNKNOWN}."]
    return [
        f"The header's qform and sform disagree by up to {apart_mm:.1f} mm. The sform was used. "
        "ITK and ANTs may use the qform, and the saved fields then do not fit this file."
    ]


def write_image(
    path: str | os.PathLike[str], data: np.ndarray, grid: Grid, header: Any = None, step: float | None = None
) -> None:
    """Write `.nii` or `.nii.gz`, whole or not at all. Only geometry is taken from `header`.

    With a `step`, values are rounded to its multiples, and stored as integers with that scale factor.
    """
    if not Path(path).name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} cannot be written: give a name that ends in .nii or .nii.gz.")
    image = nifti_image(data if step is None else in_steps(data, step), grid, header)
    if step is not None:
        image.header.set_slope_inter(step, 0)
    save_nifti(path, image)


def copy_as_ras(source: Path, path: Path) -> None:
    """The same stored values at the same places, with the axes in the order R, A, S."""
    image: Any = nib.load(source)
    ordered = nib.as_closest_canonical(nib.Nifti1Image(image.dataobj.get_unscaled(), image.affine))
    data, grid = np.asarray(ordered.dataobj), Grid(ordered.shape, ordered.affine)
    copy = nifti_image(data, grid, standard_header(grid))
    copy.header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
    save_nifti(path, copy)


def write_volumes(
    path: Path, volumes: Iterator[np.ndarray], count: int, grid: Grid, header: Any, timing: Any = None
) -> None:
    """Write a 4D file, holding one volume at a time. `timing` is a header whose time step is kept."""
    first = next(volumes)
    stacked = nifti_image(first, grid, header).header
    stacked.set_data_shape((*(*first.shape, 1)[:3], count))
    stacked.set_slope_inter(1, 0)
    if timing is not None:
        stacked["pixdim"][4] = timing["pixdim"][4]
        stacked["xyzt_units"] |= int(timing["xyzt_units"]) & _TIME_UNIT_BITS
    with _stream(path) as file:
        stacked.write_to(file)
        for volume in chain([first], volumes):
            file.write(volume.astype(first.dtype, copy=False).tobytes("F"))


def nifti_image(data: np.ndarray, grid: Grid, header: Any = None) -> nib.Nifti1Image:
    """An image on `grid`. If `header` describes that grid, its geometry is repeated field by field.

    Every program then lays the image over the scan, whichever of the header's forms it believes.
    """
    data = data.view(np.uint8) if data.dtype == np.bool_ else data
    image_class = nib.Nifti2Image if max(data.shape) > _LONGEST_NIFTI1_AXIS else nib.Nifti1Image
    if _describes(header, grid):
        if data.shape == grid.shape:
            data = data.reshape(header.get_data_shape()[:3])
        repeated = image_class.header_class()
        repeated.set_data_shape(data.shape)
        for name in _GEOMETRY_FIELDS:
            repeated[name] = header[name]
        repeated["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *np.abs(header["pixdim"][1:4])]
        repeated["xyzt_units"] = int(header["xyzt_units"]) & _SPACE_UNIT_BITS
        return image_class(data, repeated.get_best_affine(), repeated, dtype=data.dtype)
    affine = lift_matrix(grid.affine)
    image = image_class(data, affine, dtype=data.dtype)
    image.header.set_xyzt_units("mm")
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    return image


def standard_header(grid: Grid) -> nib.Nifti1Header:
    """For images on a grid in an MNI space: both forms have code 4."""
    header = nib.Nifti1Header()
    header.set_data_shape(grid.shape)
    header.set_xyzt_units("mm")
    header.set_qform(grid.affine, "mni")
    header.set_sform(grid.affine, "mni")
    return header


def _describes(header: Any, grid: Grid) -> bool:
    if not isinstance(header, nib.Nifti1Header):
        return False
    try:
        header.get_best_affine()
        return nifti_grid("The header", header)[0].matches(grid)
    except (HeaderDataError, ValueError):
        return False


def save_nifti(path: str | os.PathLike[str], image: nib.Nifti1Image, level: int = 1) -> None:
    with _stream(Path(path), level) as file:
        image.to_stream(file)


@contextmanager
def _stream(path: Path, level: int = 1) -> Iterator[Any]:
    """A file that appears whole or not at all. ISA-L writes ordinary gzip several times as fast as zlib."""
    with whole_file(path) as partial, partial.open("wb") as plain:
        is_zipped = path.name.lower().endswith(".gz")
        with igzip.IGzipFile("", "wb", level, plain, mtime=0) if is_zipped else plain as file:
            yield file
