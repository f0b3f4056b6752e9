"""What every reader returns, and the checks that they share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.geometry.scan import DicomOrigin

MAX_VOXELS = 2**28
SIDES_UNKNOWN = "Left and right cannot be known, and may be swapped in the results"

Volume = int | Literal["all"] | None  # None asks for the only one

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_LUMINANCE = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass
class RawImage:
    """Voxels with their scale factor applied, otherwise as stored. See `Scan` for the other fields.

    Warnings are copied into results, so they hold no path and no text from the file.
    `volume_count` is the number of volumes that this reading yields.
    `affine` places a single slice in 3D, which its 2D grid does not.
    """

    data: np.ndarray
    grid: Grid
    warnings: list[str] = field(default_factory=list)
    header: Any = None
    thickness_mm: float | None = None
    weights: np.ndarray | None = None
    volume_count: int = 1
    affine: np.ndarray | None = None
    dicom: DicomOrigin | None = None

    @property
    def sides_doubt(self) -> str:
        """Why the header does not tell left from right, if it does not."""
        return next(
            (text.partition(f" {SIDES_UNKNOWN}")[0] for text in self.warnings if SIDES_UNKNOWN in text), ""
        )


class ChoiceNeeded(Exception):
    """A series or a volume must be picked. Only a reader's caller knows how its user can do that."""

    def __init__(self, kind: str, problem: str, values: str = "", listing: Sequence[str] = ()) -> None:
        super().__init__(problem)
        self.kind, self.problem, self.values, self.listing = kind, problem, values, listing

    def advice(self, option: str) -> str:
        option = option.format(self.kind)
        is_flag = option.startswith("-")
        values = f"{'' if is_flag else ':'} {self.values}" if self.values else ""
        lines = (f"\n  {option if is_flag else self.kind} {line}" for line in self.listing)
        return f"{self.problem}. Pick one with {option}{values}.{''.join(lines)}"


def spell_shape(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def check_size(name: str, shape: Sequence[int], max_voxels: int = MAX_VOXELS) -> None:
    """Refuse what a header claims, before any memory is set aside for it."""
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(f"{name} is not a 2D or 3D image: its shape is {spell_shape(shape) or 'empty'}.")
    if math.prod(map(int, shape)) > max_voxels:
        raise InputError(
            f"{name} claims {spell_shape(shape)} voxels, and the limit is {max_voxels:,}. "
            "If its header is right, crop it or lower its resolution."
        )


def pick_volumes(name: str, shape: Sequence[int], volume: Volume) -> range:
    """The indices of the volumes to read, where axes after the third count volumes."""
    count = math.prod(map(int, shape[3:]))
    if count < 1:
        raise InputError(f"{name} holds no volume: its shape is {spell_shape(shape)}.")
    if volume == "all" or (volume is None and count == 1):
        return range(count)
    if volume is not None and 0 <= volume < count:
        return range(volume, volume + 1)
    choices = {1: "0", 2: "0 or 1", 3: "0, 1 or 2"}.get(count, f"0 to {count - 1}")
    held = f"{name} holds {count} volume{'s' * (count > 1)} (shape {spell_shape(shape)})"
    held += "" if volume is None else f", so there is no volume {volume}"
    raise ChoiceNeeded("volume", held, choices)


def make_grid(name: str, shape: Sequence[int], affine: np.ndarray) -> Grid:
    """The grid of a file's shape and 4x4 matrix. A single slice gives a 2D grid."""
    shape = tuple(shape[:3])
    if len(shape) == 2 or shape[2] == 1:
        shape, affine = shape[:2], _in_plane(affine)
    try:
        return Grid(shape, affine)
    except ValueError:
        raise InputError(
            f"{name} has a damaged header: its voxel size or orientation is zero or not a number."
        ) from None


def _in_plane(affine: np.ndarray) -> np.ndarray:
    """As ITK reads a 2D file: its own pixel size, and the x and y of its directions and origin."""
    flat = affine[np.ix_([0, 1, 3], [0, 1, 3])].astype(np.float64)
    spacing_mm = np.linalg.norm(affine[:3, :2], axis=0)
    lengths_mm = np.linalg.norm(flat[:2, :2], axis=0)
    if abs(np.linalg.det(flat[:2, :2])) > 0.5 * lengths_mm.prod():
        flat[:2, :2] *= spacing_mm / lengths_mm
    else:  # seen from above, a coronal or sagittal slice is a line
        flat[:2, :2] = np.diag(spacing_mm)
    return flat


def to_grey(rgb: np.ndarray) -> np.ndarray:
    """The luminance of (..., 3 or 4) colours; the values themselves where the channels are equal."""
    if (rgb[..., 0] == rgb[..., 1]).all() and (rgb[..., 0] == rgb[..., 2]).all():
        return rgb[..., 0]
    return rgb[..., :3].astype(np.float32) @ _LUMINANCE


def to_real(data: np.ndarray, warnings: list[str]) -> np.ndarray:
    if data.dtype.kind != "c":
        return data
    warnings.append("The voxels are complex numbers. Their magnitude was used.")
    return np.abs(data)


def damaged(name: str) -> InputError:
    return InputError(f"{name} is cut short or damaged. Copy or export it again.")
