"""Choose one volume among the slices of a DICOM export."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from clinmorph.errors import InputError
from clinmorph.io.dicom.frames import Frame, read_pixels
from clinmorph.io.raw import pick_volume, spell_shape

SAME_PLACE_MM = 0.02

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
        if _is_localiser(self.first) or _LOCALISER_NAME.search(self.first.description):
            return False
        longest = len(self.stacks[0])
        return longest >= _FEWEST_SLICES if self.is_one_stack else longest > _MOST_SLICES_OF_LOCALISER_PLANE

    def __str__(self) -> str:
        planes = " and ".join(dict.fromkeys(_plane(stack[0]) for stack in self.stacks))
        description = "".join(filter(str.isprintable, self.first.description))
        size = f"{self.frame_count} {planes} slices of {spell_shape(self.first.shape)}"
        return f"  --series {self.name:<5} {size}  {description}".rstrip()


def choose_series(
    name: str, frames: list[Frame], wanted: str | int | None, warnings: list[str]
) -> list[Frame]:
    """The parallel slices of the series that is asked for, or of the only one that could be a scan."""
    found = _group_series(frames)
    likely = [series for series in found if series.could_be_scan]
    if wanted is not None:
        likely = _matching(found, str(wanted).strip())
        if not likely:
            raise InputError(f"{name} has no series {wanted!r}. Pick one with --series.\n{_listing(found)}")
    elif not likely:
        largest = max(_grouped(frames, lambda frame: frame.series_uid), key=len)
        likely = [Series("", _stacks(largest))]
        if likely[0].is_one_stack and len(found) > 1:
            likely = found
    if len(likely) > 1:
        matching = "" if wanted is None else f" that match {wanted!r}"
        raise InputError(
            f"{name} holds {len(likely)} series{matching}. Pick one with --series.\n{_listing(likely)}"
        )
    chosen = likely[0]
    if not chosen.is_one_stack:
        raise InputError(f"{name} is not one volume: {_why_not_one_stack(chosen.stacks)}.")
    if "MOSAIC" in chosen.first.image_type:
        raise InputError(f"{name} is a mosaic series, as for diffusion or fMRI, not an anatomical scan.")
    set_aside = (len(frames) if wanted is None else chosen.frame_count) - len(chosen.stacks[0])
    if set_aside:
        warnings.append(f"Localiser or stray images set aside: {set_aside}.")
    return chosen.stacks[0]


def choose_volume(name: str, stack: list[Frame], volume: int | None) -> list[Frame]:
    """One frame for each place. A series with several echoes or time points needs `volume`."""
    places = [_without_copies(name, frames) for frames in _by_place(stack)]
    frames = [frame for place in places for frame in place]
    volumes = [frames]
    if len(frames) > len(places):
        volumes = []
        for group in sorted(_grouped(frames, lambda frame: frame.contrast), key=lambda g: g[0].contrast):
            repeats = [sorted(place, key=lambda frame: frame.order) for place in _by_place(group)]
            if len(set(map(len, repeats))) > 1:
                raise InputError(
                    f"{name} is not one volume: some of its slice positions hold more images than others."
                )
            volumes += map(list, zip(*repeats, strict=True))
    return volumes[pick_volume(name, (*stack[0].shape, len(places), len(volumes)), volume)]


def _grouped(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def _group_series(frames: list[Frame]) -> list[Series]:
    # Anonymisers may give all series one UID, or every file its own.
    uids_are_noise = len({frame.series_uid for frame in frames}) == len(frames)
    groups = _grouped(frames, lambda frame: (frame.series_number, uids_are_noise or frame.series_uid))
    groups.sort(key=lambda group: (group[0].series_number or 0, group[0].series_uid))
    numbers = [group[0].series_number or 0 for group in groups]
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


def _matching(found: list[Series], wanted: str) -> list[Series]:
    """By number or UID, else by the whole description, else by a part of it."""
    text = wanted.casefold()
    tests: list[Callable[[Series], bool]] = [
        lambda series: text in (series.name, series.first.series_uid),
        lambda series: text.isdecimal() and int(text) == series.first.series_number,
        lambda series: text == series.first.description.casefold(),
        lambda series: not text.isdecimal() and text in series.first.description.casefold(),
    ]
    return next((matches for test in tests if (matches := list(filter(test, found)))), [])


def _listing(found: list[Series]) -> str:
    return "\n".join(map(str, found))


def _by_place(frames: list[Frame]) -> list[list[Frame]]:
    """Frames that lie in one plane, in order along the normal."""
    normal = np.cross(*frames[0].directions)
    places: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: frame.position_mm @ normal):
        if places and (frame.position_mm - places[-1][0].position_mm) @ normal < SAME_PLACE_MM:
            places[-1].append(frame)
        else:
            places.append([frame])
    return places


def _without_copies(name: str, frames: list[Frame]) -> list[Frame]:
    """Archives often export a file twice."""
    kept = []
    for twins in _grouped(frames, lambda frame: (frame.contrast, frame.order)):
        if len(twins) > 1:
            twins = list({pixels.tobytes(): frame for frame, pixels in read_pixels(name, twins)}.values())
        kept += twins
    return kept
