"""Sort the slices of one stack into volumes: echoes, b-values, time points and plain repeats."""

import itertools

import numpy as np

from clinmorph.errors import InputError
from clinmorph.io.dicom.frames import Frame, grouped
from clinmorph.io.dicom.pixels import read_pixels

_SAME_PLACE_MM = 0.02


def split_volumes(name: str, stack: list[Frame]) -> list[list[Frame]]:
    """Each has at most one frame for each place."""
    places = [_without_copies(name, frames) for frames in _by_place(stack)]
    frames = [frame for place in places for frame in place]
    if len(frames) == len(places):
        return [frames]
    contrasts = sorted(grouped(frames, lambda frame: frame.contrast), key=lambda group: group[0].contrast)
    return [volume for group in contrasts for volume in _volumes_of_one_contrast(name, group)]


def _volumes_of_one_contrast(name: str, frames: list[Frame]) -> list[list[Frame]]:
    """In the order of acquisition where every slice agrees on it, and else by their settings."""
    separating = [index for index in range(len(frames[0].settings)) if _separates(frames, index)]

    def settings(frame: Frame) -> tuple:
        return tuple(frame.settings[index] for index in separating)

    groups = sorted(grouped(frames, settings), key=lambda group: settings(group[0]))
    volumes = [volume for group in groups for volume in _repeats(name, group)]
    as_acquired = sorted(volumes, key=lambda volume: (volume[0].order, volume[0].index))
    pairs = (pair for two in itertools.pairwise(as_acquired) for pair in zip(*two, strict=False))
    return as_acquired if all(itertools.starmap(_is_before, pairs)) else volumes


def _separates(frames: list[Frame], index: int) -> bool:
    """Whether a setting has several values, each for a volume and not for a few slices."""
    groups = grouped(frames, lambda frame: frame.settings[index])
    if len(groups) == 1:
        return False
    place_count = len(_by_place(frames))
    return place_count < len(frames) and all(len(_by_place(group)) > place_count / 2 for group in groups)


def _repeats(name: str, frames: list[Frame]) -> list[list[Frame]]:
    places = [sorted(place, key=lambda frame: (frame.order, frame.index)) for place in _by_place(frames)]
    if len(set(map(len, places))) > 1:
        raise InputError(
            f"{name} is not one volume: some of its slice positions hold more images than others."
        )
    if not all(_is_before(*pair) for place in places for pair in itertools.pairwise(place)):
        raise InputError(
            f"{name} holds {len(places[0])} different images of each slice, and no tag says which belong "
            "together. Export it again with its instance numbers, or put each volume in its own folder."
        )
    return list(map(list, zip(*places, strict=True)))


def _is_before(one: Frame, other: Frame) -> bool:
    if one.path == other.path:
        return (one.order, one.index) < (other.order, other.index)
    return one.order < other.order


def _by_place(frames: list[Frame]) -> list[list[Frame]]:
    """Frames that lie in one plane, in order along the normal."""
    normal = np.cross(*frames[0].directions)
    places: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: frame.position_mm @ normal):
        if places and (frame.position_mm - places[-1][0].position_mm) @ normal < _SAME_PLACE_MM:
            places[-1].append(frame)
        else:
            places.append([frame])
    return places


def _without_copies(name: str, frames: list[Frame]) -> list[Frame]:
    """Archives often export a file twice."""
    kept = []
    for twins in grouped(frames, lambda frame: (frame.contrast, frame.settings, frame.order, frame.index)):
        if len(twins) > 1:
            twins = list({pixels.tobytes(): frame for frame, pixels in read_pixels(name, twins)}.values())
        kept += twins
    return kept
