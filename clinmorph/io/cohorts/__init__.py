"""A cohort: the scans that a table, a BIDS data set or a folder lists."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

from clinmorph.errors import InputError
from clinmorph.io import formats
from clinmorph.io.cohorts.bids import bids_cases
from clinmorph.io.cohorts.case import Case, id_of
from clinmorph.io.cohorts.folder import folder_cases, warn_of_subfolders_without_scans
from clinmorph.io.cohorts.listing import is_dicom_folder
from clinmorph.io.cohorts.table import table_cases
from clinmorph.runtime.preflight import is_table

__all__ = ["Case", "is_one_scan", "read_cohort", "read_cohorts"]

_LONGEST_FOLDER_NAME_BYTES = 200


def read_cohort(path: str | os.PathLike[str]) -> list[Case]:
    """The cases of a CSV or TSV table, a BIDS data set or a folder. One scan is a cohort of one."""
    return read_cohorts([path])


def read_cohorts(paths: Iterable[str | os.PathLike[str]]) -> list[Case]:
    """The cases of several cohorts and scans, whose ids must all differ."""
    cases: list[Case] = []
    for path in map(Path, paths):
        if is_one_scan(path):
            cases.append(Case(id_of(path), path.absolute()))
            continue
        found = _from_folder(path.absolute()) if path.is_dir() else table_cases(path)
        if not found:
            raise InputError(f"{path} holds no scans.")
        cases += found
    if len(cases) == 1 and not path.exists():
        raise InputError(f"{path} does not exist.")
    _check_ids(cases)
    return cases


def is_one_scan(path: Path) -> bool:
    """Whether `path` stands for one scan (an image file or a DICOM folder), not for a cohort."""
    if path.is_dir():
        return _table_in(path) is None and is_dicom_folder(path)
    return not is_table(path)


def _from_folder(folder: Path) -> list[Case]:
    if table := _table_in(folder):
        return table_cases(table)
    if cases := bids_cases(folder):
        return cases
    cases = folder_cases(folder, formats.VOLUME_SUFFIXES) or folder_cases(folder, formats.PICTURE_SUFFIXES)
    warn_of_subfolders_without_scans(folder, cases)
    return cases


def _table_in(folder: Path) -> Path | None:
    return next((folder / name for name in ("cohort.csv", "cohort.tsv") if (folder / name).is_file()), None)


def _check_ids(cases: list[Case]) -> None:
    by_folder: dict[str, Case] = {}
    for case in cases:
        parts = re.split(r"[/\\]", case.id)
        if not parts[0] or {".", ".."} & set(parts) or PureWindowsPath(case.id).is_absolute():
            raise InputError(f"The id {case.id!r} of {case.image} is a path, not a name. Give it another id.")
        if len(os.fsencode(case.folder_name)) > _LONGEST_FOLDER_NAME_BYTES:
            raise InputError(f"The id {case.id[:40]!r}... is too long to name a folder. Shorten it.")
        # Many file systems ignore case and Unicode form, and would put both results in one folder.
        other = by_folder.setdefault(unicodedata.normalize("NFC", case.folder_name).casefold(), case)
        if other is not case:
            ids = repr(case.id) if case.id == other.id else f"{other.id!r} and {case.id!r}"
            raise InputError(
                f"Duplicate id {ids}: {other.image} and {case.image}. "
                "Give each scan its own id, in a table with the columns id and image."
            )
