"""Which columns of a table hold coordinates, and in which system."""

import re
from pathlib import Path
from typing import Literal

from clinmorph.errors import InputError

System = Literal["RAS", "LPS"]

_LETTERS: dict[str, System | None] = {"xyz": None, "lps": "LPS", "ras": "RAS"}  # the last two are Slicer's
_SYSTEMS: dict[str, System] = {"ras": "RAS", "lps": "LPS"}
_MILLIMETRES = {"mm", "millimetres", "millimeters"}
_OTHER_UNITS = re.compile(r"vox(els?)?|vx|pix(els?)?|px|ijk|index|idx|[cuμ]?m|microns?")


def coordinate_columns(path: Path, headers: list[str], ndim: int) -> tuple[list[int], System | None]:
    """The places of columns whose names differ only in their axis, as `x (mm)` and `y (mm)` do, if any.

    Plain names win over longer ones, and neighbours over scattered columns, as FSL has a statistic `Z`.
    """
    words = [re.findall(r"[^\W_]+", header.casefold()) for header in headers]
    found = []
    for letters, system in _LETTERS.items():
        for first, name in enumerate(words):
            for hole in (hole for hole, word in enumerate(name) if word == letters[0]):
                rest = {*name[:hole], *name[hole + 1 :]} - _MILLIMETRES
                wanted = [[*name[:hole], letter, *name[hole + 1 :]] for letter in letters[:ndim]]
                stated = next((_SYSTEMS[word] for word in _SYSTEMS if word in rest), system)
                if words[first : first + ndim] == wanted:
                    found.append((rest, list(range(first, first + ndim)), stated))
                elif all(words.count(one) == 1 for one in wanted):
                    found.append((rest, [words.index(one) for one in wanted], stated))
        if found:
            break
    else:
        return [], None
    in_mm = [one for one in found if not any(map(_OTHER_UNITS.fullmatch, one[0]))]
    if not in_mm:
        raise InputError(
            f"{path} has the column {headers[found[0][1][0]]!r}. Points must be in world millimetres."
        )
    (_, places, system), *others = [one for one in in_mm if not one[0]] or in_mm
    if others:
        raise InputError(
            f"{path} holds several sets of coordinates, from {headers[places[0]]!r} and from "
            f"{headers[others[0][1][0]]!r}. Call the columns of the one to move x, y and z."
        )
    return places, system


def is_as_ants_writes(headers: list[str]) -> bool:
    """ANTs' points are LPS, but a table of RAS peaks or of times may have the same four columns."""
    return ",x,y,z,t," in f",{','.join(headers).casefold()},"
