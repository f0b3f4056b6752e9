"""Read a DICOM folder or a multi-frame file as one volume, placed by its geometry alone."""

import warnings
from pathlib import Path

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import formats
from clinmorph.io.dicom.frames import Frame, read_frames, read_pixels
from clinmorph.io.dicom.series import choose_series, choose_volume
from clinmorph.io.raw import RawImage, check_size, damaged, make_grid

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MOST_MISSING = 1 / 3
_SPACING_TOLERANCE = 0.1  # of the slice spacing; positions are rounded decimal text


def read_dicom(path: Path, series: str | int | None, volume: int | None) -> RawImage:
    name = str(path)
    notes: list[str] = []
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every tag that bends the standard
        stack = choose_series(name, _find_frames(path, notes), series, notes)
        frames = choose_volume(name, stack, volume)
        if len(frames) == 1:
            way_out = "Give the folder that holds its series." if path.is_file() else "A scan needs several."
            raise InputError(f"{name} holds a single DICOM slice. {way_out}")
        slots, affine = _place(name, frames)
        shape = (*frames[0].shape, int(slots.max()) + 1)
        check_size(name, shape)
        data = np.zeros(shape, np.float32, order="F")
        slot_of = dict(zip(frames, slots, strict=True))
        for frame, pixels in read_pixels(name, frames):
            data[..., slot_of[frame]] = pixels
    thicknesses_mm = [frame.thickness_mm for frame in frames if frame.thickness_mm and frame.thickness_mm > 0]
    thickness_mm = float(np.median(thicknesses_mm)) if thicknesses_mm else None
    weights = _fill_gaps(data, np.sort(slots), notes)
    return RawImage(data, make_grid(name, shape, _LPS_TO_RAS @ affine), notes, None, thickness_mm, weights)


def _find_frames(path: Path, notes: list[str]) -> list[Frame]:
    files = [file for file in formats.files_of(path) if formats.is_dicom(file)]
    if not files:
        raise InputError(f"{path} holds no DICOM files.")
    frames, unreadable_count = [], 0
    for file in files:
        try:
            frames += read_frames(file)
        except Exception:  # a damaged header can fail in any way; its slice then counts as missing
            unreadable_count += 1
    if not frames and unreadable_count:
        raise damaged(str(path))
    if not frames:
        raise InputError(
            f"{path} holds no DICOM image with a position, an orientation and a pixel spacing. "
            "It may be a report or a screenshot, or be cut short."
        )
    if unreadable_count:
        notes.append(f"DICOM files that could not be read: {unreadable_count}.")
    return frames


def _place(name: str, frames: list[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """The slice index of each frame, with room for missing ones, and the voxel-to-LPS matrix."""
    left, _, right = np.linalg.svd(
        np.mean([frame.directions for frame in frames], axis=0), full_matrices=False
    )
    directions, pixel_mm = left @ right, frames[0].pixel_mm
    normal = np.cross(*directions)
    positions_mm = np.array([frame.position_mm for frame in frames])
    order = np.argsort(positions_mm @ normal)
    positions_mm = positions_mm[order]
    gaps_mm = np.diff(positions_mm @ normal)
    spacing_mm = np.mean(gaps_mm[gaps_mm < 1.5 * gaps_mm.min()])
    slots = np.concatenate([[0], np.cumsum(np.rint(gaps_mm / spacing_mm))]).astype(int)

    step_mm = (positions_mm[-1] - positions_mm[0]) / slots[-1]
    errors_mm = positions_mm - positions_mm[0] - np.outer(slots, step_mm)
    missing_count = slots[-1] + 1 - len(frames)
    is_uneven = np.abs(errors_mm @ normal).max() > _SPACING_TOLERANCE * spacing_mm
    if is_uneven or missing_count > _MOST_MISSING * (slots[-1] + 1):
        cause = "are unevenly spaced" if is_uneven else "have too many missing between them"
        raise InputError(
            f"{name} is not one volume: its {len(frames)} slices {cause} "
            f"(gaps of {gaps_mm.min():.2f} to {gaps_mm.max():.2f} mm). Export the whole series again."
        )
    if np.abs(errors_mm @ directions.T / pixel_mm).max() > 0.5:
        raise InputError(f"{name} is not one volume: its slices are shifted sideways against each other.")
    # A real tilt of the stack is kept as shear. One that is only rounding is not.
    if np.abs(directions @ step_mm * slots[-1] / pixel_mm).max() < 0.1:
        step_mm = normal * (step_mm @ normal)
    linear = np.column_stack([*(directions * pixel_mm[:, None]), step_mm])
    return slots[np.argsort(order)], homogeneous(linear, positions_mm[0])


def _fill_gaps(data: np.ndarray, slots: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """Interpolate missing slices in place, and return weights that are zero on them."""
    missing = np.setdiff1d(np.arange(data.shape[2]), slots)
    if not len(missing):
        return None
    for slot, after in zip(missing, np.searchsorted(slots, missing), strict=True):
        below, above = slots[after - 1], slots[after]
        fraction = (slot - below) / (above - below)
        data[..., slot] = (1 - fraction) * data[..., below] + fraction * data[..., above]
    weights = np.ones(data.shape, np.float32)
    weights[..., missing] = 0
    notes.append(
        f"{len(missing)} of {data.shape[2]} slices {'is' if len(missing) == 1 else 'are'} missing. "
        "The gap is interpolated, and is 0 in the confidence mask."
    )
    return weights
