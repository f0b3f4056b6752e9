"""Put slices on a regular grid by their positions alone, when some are missing or the spacing changes."""

import itertools
from dataclasses import dataclass

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry.grid import homogeneous
from clinmorph.io.dicom.frames import Frame

_MOST_MISSING = 1 / 3
_SPACING_TOLERANCE = 0.1  # of the slice spacing; positions are rounded decimal text
_WIDEST_GAP = 4.5  # of the narrowest, where the spacing changes
_SHORTEST_RUN = 3  # equal wide gaps in a row, which are then a second spacing and not missing slices
_ON_A_PLANE = 0.02  # of the grid's spacing


@dataclass(frozen=True)
class Layout:
    """`slots` holds each frame's slice index on the grid. Where the spacing changes, they are fractions."""

    to_lps: np.ndarray
    slots: np.ndarray
    warning: str = ""

    @property
    def plane_count(self) -> int:
        return round(self.slots[-1]) + 1


def lay_out(name: str, frames: list[Frame]) -> Layout:
    """`frames` are in order along their normal."""
    left, _, right = np.linalg.svd(
        np.mean([frame.directions for frame in frames], axis=0), full_matrices=False
    )
    directions, pixel_mm = left @ right, frames[0].pixel_mm
    normal = np.cross(*directions)
    offsets_mm = np.array([frame.position_mm for frame in frames]) - frames[0].position_mm
    slots, warning = _slots(name, offsets_mm @ normal)
    step_mm = offsets_mm[-1] / slots[-1]
    if np.abs((offsets_mm - np.outer(slots, step_mm)) @ directions.T / pixel_mm).max() > 0.5:
        raise InputError(f"{name} is not one volume: its slices are shifted sideways against each other.")
    # A real tilt of the stack is kept as shear. One that is only rounding is not.
    if np.abs(directions @ offsets_mm[-1] / pixel_mm).max() < 0.1:
        step_mm = normal * (step_mm @ normal)
    linear = np.column_stack([*(directions * pixel_mm[:, None]), step_mm])
    return Layout(homogeneous(linear, frames[0].position_mm), slots, warning)


def on_grid(slices: np.ndarray, layout: Layout, nearest: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """The volume, and weights that fall from 1 on an acquired slice to 0 a plane away from it."""
    if np.array_equal(layout.slots, np.arange(slices.shape[2])):
        return slices, None
    data = np.empty((*slices.shape[:2], layout.plane_count), np.float32, order="F")
    weights = np.empty(data.shape, np.float32)
    indices = np.interp(np.arange(layout.plane_count), layout.slots, np.arange(slices.shape[2]))
    for plane, index in enumerate(indices.round() if nearest else indices):
        below, above = slices[..., int(index)], slices[..., int(np.ceil(index))]
        data[..., plane] = below + index % 1 * (above - below)
        weights[..., plane] = max(0, 1 - np.abs(layout.slots - plane).min())
    return data, weights


def _slots(name: str, heights_mm: np.ndarray) -> tuple[np.ndarray, str]:
    gaps_mm = np.diff(heights_mm)
    spacing_mm = np.mean(gaps_mm[gaps_mm < 1.5 * gaps_mm.min()])
    steps = np.rint(gaps_mm / spacing_mm)
    slots = np.concatenate([[0], np.cumsum(steps)])
    is_even = np.abs(heights_mm - slots * heights_mm[-1] / slots[-1]).max() <= _SPACING_TOLERANCE * spacing_mm
    has_wide_run = any(step > 1 and len(list(run)) >= _SHORTEST_RUN for step, run in itertools.groupby(steps))
    is_respaced = has_wide_run if is_even else _is_planned(gaps_mm)
    gaps = f"gaps of {gaps_mm.min():.2f} to {gaps_mm.max():.2f} mm"
    if is_respaced and gaps_mm.max() < _WIDEST_GAP * gaps_mm.min():
        slots = slots if is_even else _fractional_slots(heights_mm)
        return slots, (
            f"The slice spacing changes ({gaps}). The slices were interpolated from their true positions "
            f"onto a grid of {heights_mm[-1] / slots[-1]:.2f} mm."
        )
    total = int(slots[-1]) + 1
    missing = total - len(heights_mm)
    refusal = f"{name} is not one volume: its {len(heights_mm)} slices"
    if not is_even:
        raise InputError(
            f"{refusal} are unevenly spaced ({gaps}), and not in runs of one spacing. "
            "A position may be wrong, or several stacks may share the series."
        )
    if missing > _MOST_MISSING * total:
        raise InputError(
            f"{refusal} have too many missing between them ({gaps}). Export the whole series again."
        )
    return slots, bool(missing) * (
        f"{missing} of {total} slices {'is' if missing == 1 else 'are'} missing. "
        "The gap is interpolated, and is 0 in the confidence mask."
    )


def _is_planned(gaps_mm: np.ndarray) -> bool:
    """Whether there are two spacings, or runs of one spacing each. A misplaced slice makes two odd gaps."""
    tolerance_mm = _SPACING_TOLERANCE / 2 * gaps_mm.min()
    has_two_spacings = np.minimum(gaps_mm - gaps_mm.min(), gaps_mm.max() - gaps_mm).max() < tolerance_mm
    changes = np.concatenate([[True], np.abs(np.diff(gaps_mm)) > tolerance_mm, [True]])
    is_odd = changes[:-1] & changes[1:]
    return bool(has_two_spacings or not (is_odd[:-1] & is_odd[1:]).any())


def _fractional_slots(heights_mm: np.ndarray) -> np.ndarray:
    """On the grid, up to twice as fine as the narrowest gap, whose planes pass closest to the slices."""
    shares = heights_mm / heights_mm[-1]
    fewest = int(np.ceil(1 / np.diff(shares).min() - _ON_A_PLANE))
    counts = np.arange(fewest, 2 * fewest + 1)
    candidates = np.outer(counts, shares)
    misses = np.abs(candidates - candidates.round()).mean(axis=1) / counts
    slots: np.ndarray = candidates[misses.argmin()]
    return np.where(np.abs(slots - slots.round()) < _ON_A_PLANE, slots.round(), slots)
