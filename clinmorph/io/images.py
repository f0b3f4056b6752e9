"""Read an image of any supported format as a scan, a label map or a mask."""

import itertools
import os
from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Scan
from clinmorph.io import formats
from clinmorph.io.nibabel_formats import read_nibabel_file, read_nibabel_image
from clinmorph.io.raw import RawImage, spell_shape

ImageSource = str | os.PathLike[str] | SpatialImage

_SHEAR_COSINE = 1e-3
_LABEL_ROUNDING = 0.01  # a scale factor leaves ids slightly off
_MASK_OVERSHOOT = 0.05
_SAME_PLACE_VOXELS = 0.1


def read_scan(source: ImageSource, *, series: str | int | None = None, volume: int | None = None) -> Scan:
    """Read an image file, a DICOM folder or a nibabel image.

    Args:
        series: which of a DICOM folder's series: its number, its UID or a part of its description.
        volume: which of several volumes, echoes or time points, counted from 0.
    """
    name, raw = _name(source), _read(source, series, volume)
    with np.errstate(over="ignore"):
        data = np.ascontiguousarray(raw.data, np.float32)
    low, high, weights = data.min(), data.max(), raw.weights
    if not (np.isfinite(low) and np.isfinite(high)):
        is_known = np.isfinite(data)
        if not is_known.any():
            raise InputError(f"{name} holds no image: none of its voxels is a number.")
        low, high = data[is_known].min(), data[is_known].max()
        _fill_unknown(data, is_known, background=min(low, 0))
        weights = is_known if weights is None else weights * is_known
        raw.warnings.append(
            f"Voxels that are NaN or infinite: {np.count_nonzero(~is_known):,}. They count as not acquired."
        )
    if low == high:
        raise InputError(f"{name} holds no image: every voxel is {'zero' if low == 0 else f'{low:g}'}.")
    directions = raw.grid.directions
    if np.abs(directions.T @ directions - np.eye(raw.grid.ndim)).max() > _SHEAR_COSINE:
        raw.warnings.append(
            "The voxel axes are not at right angles. The shear is kept, but ITK and ANTs cannot read it."
        )
    return Scan(data, raw.grid, None, raw.thickness_mm, weights, raw.header, tuple(raw.warnings))


def read_image(source: ImageSource, like: Grid | None = None) -> tuple[np.ndarray, Grid]:
    """Read any map of values as float32: it may be constant, and NaN stays NaN.

    A picture with the shape of `like` is put on that grid, as its dots per inch say nothing of the scene.
    """
    raw = _read(source, like=like)
    return np.ascontiguousarray(raw.data, np.float32), raw.grid


def read_labels(source: ImageSource, like: Grid | None = None) -> tuple[np.ndarray, Grid]:
    """Read a label map as exact integers. NaN is background. For `like`, see `read_image`."""
    raw = _read(source, like=like, as_labels=True)
    data = raw.data.astype(np.uint8) if raw.data.dtype == np.bool_ else raw.data
    if data.dtype.kind == "f":
        values = np.where(np.isnan(data), 0, data)
        data = np.rint(values)
        low, high = float(data.min()), float(data.max())
        if max(-low, high) >= 2**63 or np.abs(values - data).max() > _LABEL_ROUNDING:
            raise InputError(
                f"{_name(source)} is not a label map: it holds values that are not whole numbers."
            )
        data = data.astype(
            np.uint8 if low >= 0 and high < 256 else np.int32 if max(-low, high) < 2**31 else np.int64
        )
    return np.ascontiguousarray(data), raw.grid


def read_mask(source: ImageSource, grid: Grid) -> np.ndarray:
    """Read a lesion or confidence mask as float32 from 0 to 1 on `grid`, in any order of the same voxels.

    Values from 0 to 1 are kept. In a map of whole numbers, such as 0 and 255, all but 0 become 1.
    """
    name, raw = _name(source), _read(source, like=grid, as_labels=True)
    mask = np.nan_to_num(np.ascontiguousarray(_in_order_of(name, raw, grid), np.float32))
    low, high = mask.min(), mask.max()
    if low >= -_MASK_OVERSHOOT and high <= 1 + _MASK_OVERSHOOT:
        return mask.clip(0, 1)
    inside = mask[np.abs(mask) > _LABEL_ROUNDING]
    ids = np.rint(inside)
    looks_like_image = inside.size > mask.size / 10 and len(np.unique(ids)) > 8
    if low < -_MASK_OVERSHOOT or looks_like_image or np.abs(inside - ids).max() > _LABEL_ROUNDING:
        raise InputError(
            f"{name} is not a mask: its values run from {low:g} to {high:g}. "
            "A mask holds values from 0 to 1, or whole numbers with 0 outside."
        )
    return (mask > 0.5).astype(np.float32)


def _name(source: ImageSource) -> str:
    return source.get_filename() or "The image" if isinstance(source, SpatialImage) else str(source)


def _read(
    source: ImageSource,
    series: str | int | None = None,
    volume: int | None = None,
    *,
    like: Grid | None = None,
    as_labels: bool = False,
) -> RawImage:
    """Readers other than NIfTI's are imported when a file needs them, as they are slow to load."""
    if isinstance(source, SpatialImage):
        return read_nibabel_image(_name(source), source, volume)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"An image is a path or a nibabel image, not a {type(source).__name__}.")
    path = Path(source)
    _check_readable(path)
    suffix = formats.image_suffix(path)
    if path.is_dir() or _is_dicom_file(path):
        from clinmorph.io.dicom.volume import read_dicom

        return read_dicom(path.parent if path.name.upper() == "DICOMDIR" else path, series, volume)
    if suffix in formats.ITK_SUFFIXES:
        from clinmorph.io.itk_formats import read_itk_file

        return read_itk_file(path, volume)
    if suffix in formats.PICTURE_SUFFIXES:
        from clinmorph.io.pictures import read_picture

        raw = read_picture(path, volume, as_labels)
        if like is not None and like.shape == raw.grid.shape:
            raw.grid = like
        return raw
    return read_nibabel_file(path, volume)


def _is_dicom_file(path: Path) -> bool:
    """Some archives name DICOM files `.img`; the voxels of an Analyze pair may start with any bytes."""
    is_analyze = formats.image_suffix(path) == ".img" and formats.sibling(path, (".hdr",))
    return not is_analyze and formats.is_dicom(path)


def _check_readable(path: Path) -> None:
    try:
        if path.is_dir():
            os.listdir(path)
        elif path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file or a folder.")
        else:
            with path.open("rb") as file:
                if not file.read(1):
                    raise InputError(f"{path} is empty.")
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def _fill_unknown(data: np.ndarray, is_known: np.ndarray, background: float) -> None:
    """A hole between two known voxels takes their mean. Wider ones, as about a brain, are background."""
    data[~is_known] = background
    for axis in reversed(range(data.ndim)):
        values, known = np.moveaxis(data, axis, 0), np.moveaxis(is_known, axis, 0)
        holes = ~known[1:-1] & known[:-2] & known[2:]
        values[1:-1][holes] = values[:-2][holes] / 2 + values[2:][holes] / 2


def _in_order_of(name: str, raw: RawImage, grid: Grid) -> np.ndarray:
    """`raw`'s voxels, with axes swapped and flipped to be those of `grid`."""
    tolerance_mm = _SAME_PLACE_VOXELS * grid.spacing_mm.min()
    orders = itertools.permutations(range(grid.ndim)) if raw.grid.ndim == grid.ndim else ()
    for order in orders:
        swapped = Grid(tuple(raw.grid.shape[axis] for axis in order), raw.grid.affine[:, [*order, -1]])
        agreement = (swapped.directions * grid.directions).sum(axis=0)
        flips = tuple(slice(None, None, -1 if cosine < 0 else 1) for cosine in agreement)
        if swapped.cropped(flips).matches(grid, tolerance_mm):
            return raw.data.transpose(order)[flips]
    found, wanted = _describe(raw.grid), _describe(grid)
    cause = f"it has {found}, and the scan has {wanted}"
    if found == wanted:
        apart_mm = np.linalg.norm(raw.grid.corners_mm() - grid.corners_mm(), axis=1).max()
        cause = f"both have {found}, but their headers place them up to {apart_mm:.2f} mm apart"
    raise InputError(f"{name} is not on the scan's grid: {cause}. Resample it to the scan first.")


def _describe(grid: Grid) -> str:
    return f"{spell_shape(grid.shape)} voxels of {'x'.join(f'{size:.3g}' for size in grid.spacing_mm)} mm"
