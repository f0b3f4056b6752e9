"""Read an image of any supported format as a scan, a label map or a mask."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Scan, resample, resample_labels
from clinmorph.io import placement
from clinmorph.io.inputs import ImageSource, Input, read_volume
from clinmorph.io.orientation import refuse_unoriented
from clinmorph.io.raw import RawImage
from clinmorph.runtime.input_warnings import Warn, warn_user

_LABEL_ROUNDING = 0.01  # a scale factor leaves ids slightly off
_MASK_OVERSHOOT = 0.05


def read_scan(
    source: ImageSource | Input,
    *,
    series: str | int | None = None,
    volume: int | None = None,
    orientation: str | None = None,
) -> Scan:
    """Read an image file, a DICOM folder, a zip of either, or a nibabel image.

    Args:
        series: which of a DICOM folder's series: its number, its UID or a part of its description.
        volume: which of several volumes, echoes or time points, counted from 0.
        orientation: where the axes point, such as `LAS`. A 3D file that does not say is refused without it.
    """
    image = source if isinstance(source, Input) else Input(source, series, volume, "--{}")
    name, raw = image.name, read_volume(replace(image, orientation=image.orientation or orientation))
    refuse_unoriented(name, raw)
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
    return Scan(data, raw.grid, None, raw.thickness_mm, weights, raw.header, tuple(raw.warnings))


def read_noted_scan(image: Input, warn: Warn | None = None) -> Scan:
    """For a caller that writes no result, in which a scan's warnings would reach the user."""
    scan = read_scan(image)
    _pass_on(scan.warnings, image, warn)
    return scan


def read_image(
    source: ImageSource | Input, like: Grid | None = None, *, warn: Warn | None = None
) -> tuple[np.ndarray, Grid]:
    """Read any map of values as float32: it may be constant, and NaN stays NaN.

    Args:
        like: a picture of this shape is put on this grid, as its dots per inch say nothing of the scene.
        warn: takes each thing that the reader had to assume. By default they become Python warnings.
    """
    _, raw = _read(source, like, warn, as_labels=False)
    return np.ascontiguousarray(raw.data, np.float32), raw.grid


def read_labels(
    source: ImageSource | Input, like: Grid | None = None, *, warn: Warn | None = None
) -> tuple[np.ndarray, Grid]:
    """Read a label map as exact integers. NaN is background. For `like` and `warn`, see `read_image`."""
    name, raw = _read(source, like, warn, as_labels=True)
    return label_ids(name, raw), raw.grid


def read_labels_on(
    source: ImageSource | Input,
    grid: Grid,
    *,
    any_grid: bool = False,
    owner: str = "the scan",
    warn: Warn | None = None,
) -> np.ndarray:
    """Read a label map on `grid`, which is that of `owner`. For `any_grid`, see `read_mask`."""
    name, raw = _read(source, grid, warn, as_labels=True)
    _check_place(name, raw.grid, grid, any_grid, owner)
    return _on_grid(label_ids(name, raw), raw.grid, grid)


def read_mask(
    source: ImageSource | Input, grid: Grid, *, any_grid: bool = False, warn: Warn | None = None
) -> np.ndarray:
    """Read a lesion or confidence mask as float32 from 0 to 1 on `grid`, in any order of the same voxels.

    Values from 0 to 1 are kept. In a map of whole numbers, such as 0 and 255, all but 0 become 1.
    With `any_grid`, a mask of another shape is resampled. One of the same shape has lost its header if
    it lies elsewhere, and is always refused.
    """
    name, raw = _read(source, grid, warn, as_labels=True)
    _check_place(name, raw.grid, grid, any_grid, "the scan")
    return _on_grid(_mask_values(name, raw), raw.grid, grid)


def read_mask_on_one_of(
    source: Input, grids: Mapping[str, Grid], advice: str, warn: Warn
) -> tuple[np.ndarray, str]:
    """As `read_mask`, on the first of `grids` whose voxels it has, with that grid's key: its owner."""
    name, raw = _read(source, next(iter(grids.values())), warn, as_labels=True)
    for owner, grid in grids.items():
        if placement.is_on(raw.grid, grid):
            return _on_grid(_mask_values(name, raw), raw.grid, grid), owner
    alike = [owner for owner, grid in grids.items() if placement.has_shape_of(raw.grid, grid)]
    owner = (alike or list(grids))[0]
    raise InputError(f"{placement.off_grid(name, raw.grid, grids[owner], owner)} {advice}")


def label_ids(name: str, raw: RawImage) -> np.ndarray:
    data = raw.data.astype(np.uint8) if raw.data.dtype == np.bool_ else raw.data
    if data.dtype.kind == "f":
        values = np.where(np.isnan(data), 0, data)
        data = np.rint(values)
        low, high = float(data.min()), float(data.max())
        if max(-low, high) >= 2**63 or np.abs(values - data).max() > _LABEL_ROUNDING:
            raise InputError(f"{name} is not a label map: it holds values that are not whole numbers.")
        data = data.astype(
            np.uint8 if low >= 0 and high < 256 else np.int32 if max(-low, high) < 2**31 else np.int64
        )
    return np.ascontiguousarray(data)


def _mask_values(name: str, raw: RawImage) -> np.ndarray:
    mask = np.nan_to_num(np.asarray(raw.data, np.float32))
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


def _read(
    source: ImageSource | Input, like: Grid | None, warn: Warn | None, as_labels: bool
) -> tuple[str, RawImage]:
    image = source if isinstance(source, Input) else Input(source)
    raw = read_volume(image, like, as_labels)
    _pass_on(raw.warnings, image, warn)
    return image.name, raw


def _pass_on(warnings: Sequence[str], image: Input, warn: Warn | None) -> None:
    for text in warnings:
        if warn:
            warn(text)
        else:
            warn_user(f"{image.name}: {text}")


def _check_place(name: str, own: Grid, grid: Grid, any_grid: bool, owner: str) -> None:
    if placement.is_on(own, grid):
        return
    if not any_grid or placement.has_shape_of(own, grid):
        raise placement.off_grid(name, own, grid, owner)
    if own.ndim != grid.ndim or not placement.overlaps(own, grid):
        raise InputError(f"{name} does not lie on {owner}.")


def _on_grid(data: np.ndarray, own: Grid, grid: Grid) -> np.ndarray:
    if (ordered := placement.in_order_of(data, own, grid)) is not None:
        return np.ascontiguousarray(ordered)
    return (resample if data.dtype.kind == "f" else resample_labels)(data, own, grid)


def _fill_unknown(data: np.ndarray, is_known: np.ndarray, background: float) -> None:
    """A hole between two known voxels takes their mean. Wider ones, as about a brain, are background."""
    data[~is_known] = background
    for axis in reversed(range(data.ndim)):
        values, known = np.moveaxis(data, axis, 0), np.moveaxis(is_known, axis, 0)
        holes = ~known[1:-1] & known[:-2] & known[2:]
        values[1:-1][holes] = values[:-2][holes] / 2 + values[2:][holes] / 2
