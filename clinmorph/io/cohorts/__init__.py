"""A cohort: the scans that a table, a BIDS data set or a folder lists, and what gave none.

A DICOM folder is one scan, and so is a folder whose subfolders are the series of one study. Hidden files and
clinmorph's own outputs are passed over. In BIDS, the scans are T1w, T2w, FLAIR, PDw, T2starw and the in-plane
ones.

Some files are only tried: zip files among other scans, BIDS lesion masks, and BIDS scans named UNIT1, PDT2,
T1, T2, PD, T2star, FLASH or MPRAGE, or in another case. If one cannot be used, it is `omitted` or gives a
warning, and the exit status does not change. A table that lists them makes them count.

In a table, NA, n/a, NaN, NULL, None, `-` and `.` are empty in every column but `id` and `image`. An id that
is a path is refused. Other separators are percent-encoded in its folder's name, so that `12/20` becomes
`12%2F20`.
"""

import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from clinmorph.errors import InputError
from clinmorph.io.cohorts.bids import bids_entries
from clinmorph.io.cohorts.case import Case, Omission, id_of
from clinmorph.io.cohorts.folder import folder_entries
from clinmorph.io.cohorts.listing import is_dicom_folder
from clinmorph.io.cohorts.table import table_cases
from clinmorph.io.tables import is_table
from clinmorph.runtime.input_warnings import ignore, warn_user

__all__ = ["Case", "Omission", "is_one_scan", "list_cohorts", "read_cohort", "read_cohorts", "tried"]

_LONGEST_FOLDER_NAME_BYTES = 200
_MOST_CAUSES_SHOWN = 10


def read_cohort(path: str | os.PathLike[str]) -> list[Case]:
    """The cases of a table, a BIDS data set or a folder. One scan is a cohort of one.

    Each subject, archive or image that gives no case is named in an InputWarning.
    """
    return read_cohorts([path])


def read_cohorts(paths: Iterable[str | os.PathLike[str]]) -> list[Case]:
    """As `read_cohort`, for several cohorts and scans, whose ids must all differ."""
    cases, omissions = tried(*list_cohorts(paths))
    for omission in omissions:
        warn_user(omission.message)
    return cases


def list_cohorts(paths: Iterable[str | os.PathLike[str]]) -> tuple[list[Case], list[Omission]]:
    """The cases, and what gave none. No voxel is read, so a case's optional files may still fail."""
    entries: list[Case | Omission] = []
    for path in map(Path, paths):
        found = _entries_of_source(path)
        if not any(isinstance(entry, Case) for entry in found):
            causes = [f"\n  {entry.message}" for entry in found if isinstance(entry, Omission)]
            raise InputError(f"{path} holds no scans.{''.join(causes[:_MOST_CAUSES_SHOWN])}")
        entries += found
    if len(entries) == 1 and not path.exists():
        raise InputError(f"{path} does not exist.")
    cases = [entry for entry in entries if isinstance(entry, Case)]
    omissions = [entry for entry in entries if isinstance(entry, Omission)]
    if all("image" in case.optional for case in cases):  # they are the cohort, and no extra
        cases = [replace(case, optional=case.optional - {"image"}) for case in cases]
    clashes = _check_ids(cases)
    return [case for case in cases if case.image not in clashes], [*omissions, *clashes.values()]


def tried(cases: list[Case], omissions: list[Omission]) -> tuple[list[Case], list[Omission]]:
    """Read each optional file now, and move those that cannot be used among the omissions."""
    usable, omissions = [], list(omissions)
    for case in cases:
        scan = None
        try:
            if case.optional:
                scan = case.read_scan(warn=ignore)
                if "lesions" in case.optional:
                    case.read_mask("lesions", scan, warn=ignore)
        except InputError as error:
            if scan is not None:
                omissions.append(Omission.of_error(case.id, case.files["lesions"], error))
                case = case.without("lesions")
            elif "image" in case.optional:
                omissions.append(Omission.of_error(case.id, case.image, error))
                continue
        usable.append(case)
    return usable, omissions


def is_one_scan(path: Path) -> bool:
    """Whether `path` stands for one scan (an image file or a DICOM folder), not for a cohort."""
    if path.is_dir():
        return _table_in(path) is None and is_dicom_folder(path)
    return not is_table(path)


def _entries_of_source(path: Path) -> list[Case | Omission]:
    if is_one_scan(path):
        return [Case(id_of(path), path.absolute())]
    if not path.is_dir():
        return [*table_cases(path)]
    folder = path.absolute()
    if table := _table_in(folder):
        return [*table_cases(table)]
    return bids_entries(folder) or folder_entries(folder)


def _table_in(folder: Path) -> Path | None:
    return next((folder / name for name in ("cohort.csv", "cohort.tsv") if (folder / name).is_file()), None)


def _check_ids(cases: list[Case]) -> dict[Path, Omission]:
    """An optional case whose id cannot be used gives way. Any other is refused."""
    by_folder: dict[str, Case] = {}
    clashes = {}
    for case in sorted(cases, key=lambda case: "image" in case.optional):
        try:
            _check_id(case, by_folder)
        except InputError:
            if "image" not in case.optional:
                raise
            why = "{it} would get an id that another scan has, or that cannot name a folder. Rename it."
            clashes[case.image] = Omission(case.image.name, case.image, why)
    return clashes


def _check_id(case: Case, by_folder: dict[str, Case]) -> None:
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
