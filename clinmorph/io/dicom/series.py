"""Choose one series among the slices of a DICOM export."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, starmap
from typing import TypeVar

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry.scan import DicomOrigin
from clinmorph.io.dicom.frames import Frame, SeriesLabel, Unusable, grouped
from clinmorph.io.raw import ChoiceNeeded, spell_shape

Item = TypeVar("Item")

_SAME_DIRECTION = 2e-3
_LOCALISER_NAME = re.compile(r"locali[sz]er|scout|survey|3.?pl(ane)?[ _-]?loc", re.IGNORECASE)
_FEWEST_SLICES = 3
_MOST_SLICES_OF_LOCALISER_PLANE = 7


@dataclass(frozen=True)
class Series:
    """`name` is the series number, with a letter where numbers repeat. A stack is of parallel slices."""

    name: str
    stacks: list[list[Frame]]

    @property
    def first(self) -> Frame:
        return self.stacks[0][0]

    @property
    def frame_count(self) -> int:
        return sum(map(len, self.stacks))

    @property
    def is_one_stack(self) -> bool:
        """Reformats often carry one picture of another plane, which shows how they were planned."""
        main, *others = self.stacks
        return all(len(other) == 1 for other in others) and len(main) >= _FEWEST_SLICES * len(others)

    @property
    def could_be_scan(self) -> bool:
        if _is_localiser(self.first) or _LOCALISER_NAME.search(self.first.series.description):
            return False
        longest = len(self.stacks[0])
        return longest >= _FEWEST_SLICES if self.is_one_stack else longest > _MOST_SLICES_OF_LOCALISER_PLANE

    def __str__(self) -> str:
        planes = " and ".join(dict.fromkeys(_plane(stack[0]) for stack in self.stacks))
        description = "".join(filter(str.isprintable, self.first.series.description))
        size = f"{self.frame_count} {planes} slices of {spell_shape(self.first.shape)}"
        return f"{self.name:<5} {size}  {description}".rstrip()


def choose_series(
    name: str, frames: list[Frame], unusable: list[Unusable], wanted: str | int | None, warnings: list[str]
) -> list[Frame]:
    """The parallel slices of the series that is asked for, or of the only one that could be a scan."""
    if not frames:
        raise _refusal(name, unusable)
    if any(starmap(DicomOrigin.is_other_patient, combinations({frame.origin for frame in frames}, 2))):
        raise InputError(
            f"{name} holds images of more than one patient, by their id, name or date of birth. "
            "Put each patient's files in a folder of their own."
        )
    found = _group_series(frames)
    likely = [series for series in found if series.could_be_scan]
    if wanted is not None:
        likely = _matching([(series.name, series.first.series, series) for series in found], wanted)
        if not likely and (named := _matching([("", image.series, image) for image in unusable], wanted)):
            raise _refusal(f"The chosen series of {name}", named)
        if not likely:
            raise ChoiceNeeded("series", f"{name} has no series {wanted!r}", listing=list(map(str, found)))
    elif not likely:
        if len(unusable) >= _FEWEST_SLICES:
            raise _refusal(name, unusable)
        largest = max(grouped(frames, lambda frame: frame.series.uid), key=len)
        likely = [Series("", _stacks(largest))]
        if likely[0].is_one_stack and len(found) > 1:
            likely = found
    if len(likely) > 1:
        matching = "" if wanted is None else f" that match {wanted!r}"
        problem = f"{name} holds {len(likely)} series{matching}"
        raise ChoiceNeeded("series", problem, listing=list(map(str, likely)))
    chosen = likely[0]
    if not chosen.is_one_stack:
        raise InputError(f"{name} is not one volume: {_why_not_one_stack(chosen.stacks)}.")
    set_aside = (len(frames) if wanted is None else chosen.frame_count) - len(chosen.stacks[0])
    if set_aside:
        warnings.append(f"Localiser or stray images set aside: {set_aside}.")
    is_series_lost = wanted is None and len(unusable) >= _FEWEST_SLICES
    if lost := [image for image in unusable if is_series_lost or image.series == chosen.first.series]:
        warnings.append(f"Colour, mosaic, tiled or unplaced images set aside: {len(lost)}.")
    return chosen.stacks[0]


def _refusal(name: str, unusable: list[Unusable]) -> InputError:
    return InputError(f"{name} is {Counter(image.kind for image in unusable).most_common(1)[0][0]}.")


def _group_series(frames: list[Frame]) -> list[Series]:
    # Anonymisers may give all series one UID, or every file its own.
    uids_are_noise = len({frame.series.uid for frame in frames}) == len(frames)
    groups = grouped(frames, lambda frame: (frame.series.number, uids_are_noise or frame.series.uid))
    groups.sort(key=lambda group: (group[0].series.number or 0, group[0].series.uid))
    numbers = [group[0].series.number or 0 for group in groups]
    names = [
        f"{number}{_letters(numbers[:index].count(number))}" if numbers.count(number) > 1 else str(number)
        for index, number in enumerate(numbers)
    ]
    return [Series(name, _stacks(group)) for name, group in zip(names, groups, strict=True)]


def _letters(index: int) -> str:
    return ("" if index < 26 else _letters(index // 26 - 1)) + chr(ord("a") + index % 26)


def _stacks(frames: list[Frame]) -> list[list[Frame]]:
    """Largest first. Images marked as localisers count only where there is nothing else."""
    stacks: list[list[Frame]] = []
    for frame in [frame for frame in frames if not _is_localiser(frame)] or frames:
        stack = next((stack for stack in stacks if _are_alike(stack[0], frame)), None)
        if stack is None:
            stacks.append([frame])
        else:
            stack.append(frame)
    return sorted(stacks, key=len, reverse=True)


def _is_localiser(frame: Frame) -> bool:
    return "LOCALIZER" in frame.image_type


def _are_parallel(one: Frame, other: Frame) -> bool:
    return bool(np.abs(one.directions - other.directions).max() < _SAME_DIRECTION)


def _are_alike(one: Frame, other: Frame) -> bool:
    same_pixels = one.shape == other.shape and np.abs(one.pixel_mm / other.pixel_mm - 1).max() < 1e-3
    return bool(same_pixels) and _are_parallel(one, other)


def _plane(frame: Frame) -> str:
    return ("sagittal", "coronal", "axial")[np.abs(np.cross(*frame.directions)).argmax()]


def _why_not_one_stack(stacks: list[list[Frame]]) -> str:
    if all(_are_parallel(stacks[0][0], stack[0]) for stack in stacks):
        return "its slices differ in size or in pixel spacing"
    planes = Counter(_plane(frame) for stack in stacks for frame in stack)
    counts = ", ".join(f"{count} {plane}" for plane, count in planes.items())
    return f"its slices have {len(stacks)} different orientations ({counts})"


def _matching(candidates: list[tuple[str, SeriesLabel, Item]], wanted: str | int) -> list[Item]:
    """Of (name, label, item): by number or UID, else by the whole description, else by a part of it."""
    text = str(wanted).strip().casefold()
    tests: list[Callable[[str, SeriesLabel], bool]] = [
        lambda name, label: text in (name, label.uid),
        lambda _, label: text.isdecimal() and int(text) == label.number,
        lambda _, label: text == label.description.casefold(),
        lambda _, label: not text.isdecimal() and text in label.description.casefold(),
    ]
    matches = ([item for name, label, item in candidates if test(name, label)] for test in tests)
    return next(filter(None, matches), [])
