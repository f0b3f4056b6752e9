"""NIfTI-1 and -2, Analyze and MGH: nibabel parses the header, and the voxels are streamed in.

`nibabel.load` is passed over because it goes by the extension, repairs a voxel size of zero without
telling its caller, and stops before the checksum that shows a damaged gzip file.
"""

import bz2
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, header_dtype
from nibabel.spatialimages import HeaderDataError, SpatialImage
from numpy.lib.recfunctions import structured_to_unstructured

from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import formats
from clinmorph.io.members import File
from clinmorph.io.nifti import nifti_grid
from clinmorph.io.raw import (
    SIDES_UNKNOWN,
    RawImage,
    Volume,
    check_size,
    damaged,
    make_grid,
    pick_volumes,
    to_grey,
    to_real,
)

_DAMAGE: Any = (EOFError, OSError, zlib.error, isal_zlib.error)
_CHUNK_BYTES = 1 << 22
_MOST_SPARE_BYTES = 1 << 25  # before the voxels, and after them
_MOST_VOXELS_IN_ALL = 2**32
_ANALYZE_WARNING = f"Analyze files do not record orientation. {SIDES_UNKNOWN}."


def read_nibabel_file(path: File, volume: Volume) -> Iterator[RawImage]:
    name, header_path, data_path = str(path), path, path
    if formats.image_suffix(path).startswith((".hdr", ".img")):
        header_path, data_path = _half_of_pair(path, ".hdr"), _half_of_pair(path, ".img")
    header = _read_header(name, header_path)
    try:
        shape = tuple(map(int, header.get_data_shape()))
        dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
        offset = DATA_OFFSET if isinstance(header, MGHHeader) else header.get_data_offset()
    except (HeaderDataError, KeyError, ValueError, OverflowError):
        raise InputError(f"{name} has a damaged header: its shape, type or scale is not valid.") from None
    if dtype.itemsize == 0 or not 0 <= offset <= _MOST_SPARE_BYTES:
        raise InputError(f"{name} stores its voxels in a way that is not supported.")
    check_size(name, shape[:3])
    check_size(name, shape, _MOST_VOXELS_IN_ALL)
    indices = pick_volumes(name, shape, volume)
    grid, warnings = _grid_of(name, header, header_path)
    if header_path == data_path:
        offset = max(offset, getattr(header, "single_vox_offset", 0))
    try:
        for stored in _read_voxels(data_path, offset, shape, dtype, indices):
            raw = _as_raw(stored.reshape(grid.shape, order="F"), grid, warnings, header, len(indices))
            if slope is not None and (slope, intercept or 0) != (1, 0):
                raw.data = raw.data * np.float64(slope) + (intercept or 0)
            yield raw
    except _DAMAGE as error:
        raise damaged(name) from error


def read_nibabel_image(name: str, image: SpatialImage, volume: Volume) -> Iterator[RawImage]:
    """An image that the caller loaded or made."""
    shape, header = tuple(map(int, image.shape)), image.header
    check_size(name, shape[:3])
    indices = pick_volumes(name, shape, volume)
    affine = header.get_best_affine() if image.affine is None else image.affine
    if isinstance(header, nib.Nifti1Header):
        header = header.copy()
        header.set_data_shape(shape)
        if not np.allclose(affine, header.get_best_affine()):  # changed since the header was written
            header.set_sform(affine, "aligned")
            header["qform_code"] = 0
        grid, warnings = nifti_grid(name, header)
    else:
        grid = make_grid(name, shape, affine)
        warnings = [_ANALYZE_WARNING] if isinstance(header, nib.AnalyzeHeader) else []
    for index in indices:
        position = np.unravel_index(index, shape[3:], order="F") if len(shape) > 3 else ()
        try:
            stored = np.array(image.dataobj[(..., *map(int, position))])
        except (*_DAMAGE, ValueError) as error:
            raise damaged(name) from error
        yield _as_raw(stored.reshape(grid.shape), grid, warnings, header, len(indices))


def _as_raw(stored: np.ndarray, grid: Grid, warnings: list[str], header: Any, count: int) -> RawImage:
    warnings = list(warnings)
    header = header if isinstance(header, nib.Nifti1Header) else None
    is_slice = header is not None and grid.ndim == 2 and not warnings
    affine = header.get_best_affine() if is_slice else None
    return RawImage(_as_numbers(stored, warnings), grid, warnings, header, volume_count=count, affine=affine)


def _half_of_pair(path: File, suffix: str) -> File:
    half = (
        path
        if formats.image_suffix(path).startswith(suffix)
        else formats.sibling(path, (suffix, f"{suffix}.gz"))
    )
    if half is None:
        raise InputError(f"{path} is half of a pair, and the {suffix} file beside it is missing.")
    return half


@contextmanager
def _open(path: File) -> Iterator[Any]:
    """By content: browsers and archives unzip files without renaming them."""
    with path.open("rb") as file:
        magic = file.read(3) if formats.image_suffix(path) != ".img" else b""  # its voxels may be anything
        file.seek(0)
        unpack: Any = {b"\x1f\x8b\x08": igzip.open, b"BZh": bz2.open}.get(magic)
        with unpack(file, "rb") if unpack else file as plain:
            yield plain


def _read_header(name: str, path: File) -> Any:
    try:
        with _open(path) as file:
            block = file.read(nib.Nifti2Header.sizeof_hdr)
    except _DAMAGE as error:
        raise damaged(name) from error
    sizes = {int.from_bytes(block[:4], "little"): "<", int.from_bytes(block[:4], "big"): ">"}
    suffix = formats.image_suffix(path)
    if suffix in (".mgz", ".mgh") and sizes.get(1) == ">":
        if len(block) < DATA_OFFSET:
            raise damaged(name)
        header = MGHHeader(block[: header_dtype.itemsize], check=False)
        # nibabel fills in a default orientation, and then marks it as good.
        header["goodRASFlag"] = int.from_bytes(block[28:30], "big", signed=True)
        return header
    header_class: Any
    for header_class in (nib.Nifti1Header, nib.Nifti2Header):
        size = header_class.sizeof_hdr
        if size not in sizes:
            continue
        if len(block) < size:
            raise damaged(name)
        header = header_class(block[:size], sizes[size], check=False)
        if not 1 <= header["dim"][0] <= 7:
            raise InputError(f"{name} has a damaged header: it claims {header['dim'][0]} axes.")
        if header["magic"].item() in (header.single_magic, header.pair_magic):
            return header
        if suffix.startswith(".hdr") and header_class is nib.Nifti1Header:
            return nib.Spm2AnalyzeHeader(block[:size], sizes[size], check=False)
    if not suffix:
        raise InputError(
            f"{name} is not an image that can be read. The formats are DICOM, NIfTI, Analyze, MGZ, NRRD, "
            "MetaImage, PNG, JPEG, TIFF and BMP, and zip files of a scan."
        )
    raise InputError(f"{name} is not a {suffix} image: it does not start with that format's header.")


def _grid_of(name: str, header: Any, header_path: File) -> tuple[Grid, list[str]]:
    shape = header.get_data_shape()
    if isinstance(header, nib.Nifti1Header):
        return nifti_grid(name, header)
    if isinstance(header, MGHHeader):
        warnings = [] if header["goodRASFlag"] > 0 else [f"The header has no orientation. {SIDES_UNKNOWN}."]
        return make_grid(name, shape, header.get_affine()), warnings
    header["pixdim"] = np.abs(header["pixdim"])
    if not (matrix_path := formats.sibling(header_path, (".mat",))):
        return make_grid(name, shape, header.get_best_affine()), [_ANALYZE_WARNING]
    from scipy.io import loadmat

    try:
        with matrix_path.open("rb") as file:
            matrices = loadmat(file, variable_names=("mat", "M"))
        # SPM99's `M` leaves out whether the image is flipped. Later versions' `mat` includes that.
        from_one = matrices["mat"] if "mat" in matrices else np.diag([-1, 1, 1, 1]) @ matrices["M"]
        affine = np.atleast_3d(from_one)[..., 0] @ homogeneous(np.eye(3), np.ones(3))
    except Exception as error:  # SciPy's reader of MATLAB files raises many kinds
        raise InputError(f"{name} has a .mat file beside it that is not SPM's orientation matrix.") from error
    return make_grid(name, shape, affine), [] if "mat" in matrices else [_ANALYZE_WARNING]


def _read_voxels(
    path: File, offset: int, shape: tuple[int, ...], dtype: np.dtype, indices: range
) -> Iterator[np.ndarray]:
    """Each volume, flat. The file is read to its end, where a gzip stream has its checksum."""
    volume_bytes = math.prod(shape[:3]) * dtype.itemsize
    with _open(path) as file:
        _skip(file, offset + indices.start * volume_bytes)
        for _ in indices:
            content = np.empty(volume_bytes, np.uint8)
            for start in range(0, volume_bytes, _CHUNK_BYTES):
                chunk = content[start : start + _CHUNK_BYTES]
                if file.readinto(chunk.data) != len(chunk):
                    raise EOFError
            yield content.view(dtype)
        _skip(file, (math.prod(shape[3:]) - indices.stop) * volume_bytes)
        if len(file.read(_MOST_SPARE_BYTES + 1)) > _MOST_SPARE_BYTES:
            raise InputError(
                f"{path} goes on for over {_MOST_SPARE_BYTES >> 20} MiB after the voxels that its header "
                "describes, so it is damaged. Copy or export it again."
            )


def _skip(file: Any, count: int) -> None:
    while count > 0:
        skipped = len(file.read(min(count, _CHUNK_BYTES)))
        if not skipped:
            raise EOFError
        count -= skipped


def _as_numbers(data: np.ndarray, warnings: list[str]) -> np.ndarray:
    if data.dtype.names:
        return to_grey(structured_to_unstructured(data))
    return to_real(data.astype(data.dtype.newbyteorder("="), copy=False), warnings)
