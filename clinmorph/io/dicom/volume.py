"""Read the volumes of a DICOM folder or a multi-frame file."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from clinmorph.errors import InputError
from clinmorph.io import formats
from clinmorph.io.dicom.frames import Frame, Unusable, read_frames
from clinmorph.io.dicom.pixels import read_pixels
from clinmorph.io.dicom.repeats import split_volumes
from clinmorph.io.dicom.series import choose_series
from clinmorph.io.dicom.spacing import lay_out, on_grid
from clinmorph.io.members import File
from clinmorph.io.raw import LPS_TO_RAS, RawImage, Volume, check_size, damaged, make_grid, pick_volumes

_BACKGROUND_PERCENTILE = 5


def read_dicom(
    path: Path, files: Sequence[File], series: str | int | None, volume: Volume, as_labels: bool
) -> Iterator[RawImage]:
    """`files` are those of the folder or the zip at `path`, or that file itself."""
    name = str(path)
    notes: list[str] = []
    with warnings.catch_warnings(action="ignore"):  # pydicom remarks on every tag that bends the standard
        stack = choose_series(name, *_find_frames(path, files, notes), series, notes)
        volumes = split_volumes(name, stack)
    indices = pick_volumes(name, (*stack[0].shape, max(map(len, volumes)), len(volumes)), volume)
    for index in indices:
        if len(volumes[index]) == 1:
            way_out = "Give the folder that holds its series." if path in files else "A scan needs several."
            raise InputError(f"{name} holds a single DICOM slice. {way_out}")
        with warnings.catch_warnings(action="ignore"):
            raw = _assemble(name, volumes[index], list(notes), as_labels)
        raw.volume_count = len(indices)
        yield raw


def _find_frames(path: Path, files: Sequence[File], notes: list[str]) -> tuple[list[Frame], list[Unusable]]:
    if archive_count := sum(bool(formats.archive_suffix(file)) for file in files):
        notes.append(f"Archives among the DICOM files, which were not opened: {archive_count}.")
    if not any(map(formats.is_dicom, files)):
        raise InputError(f"{path} holds no DICOM files{', only archives. Give one' * bool(archive_count)}.")
    found: list[Frame | Unusable] = []
    unreadable_count = 0
    for file in files:
        try:
            if formats.is_dicom(file):
                found += read_frames(str(path), file)
            else:
                unreadable_count += formats.is_lost_slice(file)
        except (InputError, MemoryError):
            raise
        except Exception:  # a damaged header can fail in any way; its slice then counts as missing
            unreadable_count += 1
    if not found and unreadable_count:
        raise damaged(str(path))
    if not found:
        raise InputError(f"{path} holds no DICOM image. It may be a report, or be cut short.")
    if unreadable_count:
        notes.append(f"DICOM files that could not be read: {unreadable_count}.")
    return [f for f in found if isinstance(f, Frame)], [f for f in found if isinstance(f, Unusable)]


def _assemble(name: str, frames: list[Frame], notes: list[str], as_labels: bool) -> RawImage:
    layout = lay_out(name, frames)
    shape = (*frames[0].shape, layout.plane_count)
    check_size(name, shape)
    slices = np.empty((*frames[0].shape, len(frames)), np.float32, order="F")
    index_of = {frame: index for index, frame in enumerate(frames)}
    for frame, pixels in read_pixels(name, frames):
        slices[..., index_of[frame]] = pixels
    is_negative = [frame.is_negative for frame in frames]
    if any(is_negative) and not as_labels:  # ids are no brightness
        slices[..., is_negative] = np.nanmax(slices[..., is_negative]) - slices[..., is_negative]
        notes.append("The images are stored as negatives (MONOCHROME1), and were inverted.")
    _padding_to_background(slices)
    data, weights = on_grid(slices, layout, nearest=as_labels)
    thicknesses_mm = [frame.thickness_mm for frame in frames if frame.thickness_mm and frame.thickness_mm > 0]
    thickness_mm = float(np.median(thicknesses_mm)) if thicknesses_mm else None
    notes += filter(None, [layout.warning])
    grid = make_grid(name, shape, LPS_TO_RAS @ layout.to_lps)
    return RawImage(data, grid, notes, None, thickness_mm, weights, dicom=frames[0].origin)


def _padding_to_background(slices: np.ndarray) -> None:
    """Background is 0, unless the air in the image is darker."""
    is_padding = np.isnan(slices)
    if is_padding.any():
        image = slices[~is_padding]
        has_negatives = image.min(initial=0) < 0
        slices[is_padding] = min(0, np.percentile(image, _BACKGROUND_PERCENTILE)) if has_negatives else 0
