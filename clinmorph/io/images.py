"""Read an image of any supported format as a scan, a label map or a mask."""

from collections.abc import Mapping, Sequence

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Scan, resample, resample_labels
from clinmorph.io import placement
from clinmorph.io.inputs import ImageSource, Input, read_volume
from clinmorph.io.orientation import oriented, refuse_unoriented
from clinmorph.io.raw import RawImage
from clinmorph.io.values import is_in_hounsfield_units, label_ids, mask_values
from clinmorph.runtime.input_warnings import Warn, ignore, warn_user

_NOT_MRI = {"CT": "CT", "PT": "PET", "NM": "SPECT", "US": "ultrasound", "XA": "X-ray angiography"}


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
    name, raw = image.name, oriented(read_volume(image), image.orientation or orientation, None)
    refuse_unoriented(image, raw)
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
    return Scan(data, raw.grid, None, raw.thickness_mm, weights, raw.header, tuple(raw.warnings), raw.dicom)


def refuse_other_modality(name: str, scan: Scan) -> None:
    """For a head that is to be measured. Its volumes would look like any others in a study's table."""
    kind = _NOT_MRI.get(scan.dicom.modality) if scan.dicom else None
    if kind or (scan.grid.ndim == 3 and is_in_hounsfield_units(scan.data)):
        cause = f"{kind}, by its DICOM modality" if kind else "CT: its values are Hounsfield units"
        raise InputError(f"{name} is {cause}. Only MRI can be registered to the atlas.")


def refuse_other_patient(name: str, image: Scan, scan: Scan) -> None:
    """Only two DICOM inputs can tell."""
    if image.dicom and scan.dicom and image.dicom.is_other_patient(scan.dicom):
        raise InputError(f"{name} is of another patient than the scan, by their id, name or date of birth.")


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
    return label_ids(name, raw.data), raw.grid


def read_labels_on(
    source: ImageSource | Input,
    grid: Grid,
    *,
    any_grid: bool = False,
    owner: str = "the scan",
    warn: Warn | None = None,
) -> np.ndarray:
    """Read a label map on `grid`, which is that of `owner`. For `any_grid`, see `read_mask`."""
    name, raw = _read(source, grid, warn, as_labels=True, may_be_cropped=True)
    _check_place(name, raw.grid, grid, any_grid, owner)
    return _on_grid(label_ids(name, raw.data), raw.grid, grid)


def read_mask(
    source: ImageSource | Input, grid: Grid, *, any_grid: bool = False, warn: Warn | None = None
) -> np.ndarray:
    """Read a lesion or confidence mask as float32 from 0 to 1 on `grid`, in any order of the same voxels.

    Values from 0 to 1 are kept, and probabilities up to 100 or 255 are scaled. In a label map, all but 0
    become 1. It may be cropped to a box of those voxels.
    With `any_grid`, a mask of another shape is resampled. One of the same shape has lost its header if
    it lies elsewhere, and is always refused.
    """
    name, raw = _read(source, grid, warn, as_labels=True, may_be_cropped=True)
    _check_place(name, raw.grid, grid, any_grid, "the scan")
    return _on_grid(mask_values(name, raw.data), raw.grid, grid)


def read_mask_on_one_of(
    source: Input, grids: Mapping[str, Grid], advice: str, warn: Warn
) -> tuple[np.ndarray, str]:
    """As `read_mask`, on the first of `grids` whose voxels it has, with that grid's key: its owner."""
    name, raw = source.name, read_volume(source, as_labels=True)
    if not (owner := placement.owner_of(raw, grids, source.orientation, is_mask=True)):
        refuse_unoriented(source, oriented(raw, source.orientation, None))
        owner = min(grids, key=lambda owner: not placement.has_shape_of(raw.grid, grids[owner]))
        raise InputError(f"{placement.off_grid(name, raw.grid, grids[owner], owner)} {advice}")
    raw = placement.laid_on(raw, grids[owner], source.orientation, is_mask=True)
    _pass_on(raw.warnings, source, warn)
    return _on_grid(mask_values(name, raw.data), raw.grid, grids[owner]), owner


def _read(
    source: ImageSource | Input,
    like: Grid | None,
    warn: Warn | None,
    as_labels: bool,
    may_be_cropped: bool = False,
) -> tuple[str, RawImage]:
    image = source if isinstance(source, Input) else Input(source)
    raw, letters = read_volume(image, as_labels), image.orientation
    raw = placement.laid_on(raw, like, letters, may_be_cropped) if like else oriented(raw, letters, None)
    if as_labels and warn is not ignore:  # an earlier release's result may have no orientation
        refuse_unoriented(image, raw)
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
