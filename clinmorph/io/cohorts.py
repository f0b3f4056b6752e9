"""A cohort: the scans that a table, a BIDS data set or a folder lists."""

import os
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import Any

from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.io import formats, read_scan
from clinmorph.io.tables import Table, read_table

COMPANIONS = ("labels", "lesions", "ventricles", "brain", "confidence")

_ALIASES = {
    **dict.fromkeys(("image_path", "image_file", "scan", "path", "file", "filename", "file_name"), "image"),
    **dict.fromkeys(("case_id", "scan_id", "participant_id", "subject_id", "subject", "patient_id"), "id"),
    **dict.fromkeys(("lesion", "lesion_mask"), "lesions"),
    "label": "labels",
    "confidence_mask": "confidence",
}
_CODE_PAGES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1254", "cp1253", "cp1256"),
    *("cp932", "gbk", "mac_roman", "cp850"),
)
_BIDS_CONTRASTS = ("T1w", "T2w", "FLAIR", "PDw", "T2starw", "inplaneT1", "inplaneT2")
_LONGEST_FOLDER_NAME_BYTES = 200
# Besides separators and control characters: what would hide a folder, or take a cohort file's name.
_UNSAFE_IN_FOLDER_NAME = re.compile(
    r"[/\\\x00-\x1f\x7f]|^\.|(?<=^summary)\.(?=csv$)|(?<=^index)\.(?=html$)|(?<=^result)\.(?=json$)"
    + (r'|[<>:"|?*]|[. ]$' if os.name == "nt" else ""),
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Case:
    """One scan of a cohort.

    Attributes:
        image: a file or a DICOM folder. It may be missing: that is found when it is read.
        files: those of labels, lesions, ventricles, brain and confidence that it has.
        fields: the table's other cells that are not empty, such as split and age, by lower-case name.
    """

    id: str
    image: Path
    files: dict[str, Path] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)

    @property
    def folder_name(self) -> str:
        """The id, with what cannot stand in a folder's name percent-encoded: `12/20` gives `12%2F20`."""
        return _UNSAFE_IN_FOLDER_NAME.sub(lambda match: f"%{ord(match[0]):02X}", self.id)

    @property
    def choices(self) -> dict[str, str]:
        """The table's series and volume for this scan, as written."""
        return {name: self.fields[name] for name in ("series", "volume") if name in self.fields}

    def reader_options(self) -> dict[str, Any]:
        """`choices` as arguments of `read_scan` and `register`."""
        if "volume" not in self.choices:
            return self.choices
        if not self.choices["volume"].isdecimal():
            raise InputError(f"The table's volume for {self.image} is not a whole number from 0.")
        return {**self.choices, "volume": int(self.choices["volume"])}

    def read_scan(self) -> Scan:
        return read_scan(self.image, **self.reader_options())


def read_cohort(path: str | os.PathLike[str]) -> list[Case]:
    """The cases of a CSV or TSV table, a BIDS data set or a folder. One scan is a cohort of one."""
    return read_cohorts([path])


def read_cohorts(paths: Iterable[str | os.PathLike[str]]) -> list[Case]:
    """The cases of several cohorts and scans, whose ids must all differ."""
    cases: list[Case] = []
    for path in map(Path, paths):
        if is_one_scan(path):
            cases.append(Case(_id_of(path), path.absolute()))
            continue
        found = _from_folder(path.absolute()) if path.is_dir() else _from_table(path)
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
        return _table_in(path) is None and _is_dicom_folder(path)
    if path.suffix.lower() == ".txt":  # Excel's name for tab-separated and UTF-16 tables
        return False
    return path.suffix.lower() not in formats.TABLE_SUFFIXES


def _id_of(image: Path) -> str:
    return formats.image_stem(Path(os.path.abspath(image)))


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


def _from_table(path: Path) -> list[Case]:
    table = read_table(path, ["image"], _ALIASES)
    if table.code_page:
        # A file does not say which code page it uses, but only the right one names files that exist.
        readings = (read_table(path, ["image"], _ALIASES, code_page) for code_page in _CODE_PAGES)
        table = max(readings, key=_count_images_found)
        warnings.warn(
            f"{path} is not valid Unicode, and was read as {table.code_page}. "
            "If its ids look wrong, save it as CSV UTF-8.",
            stacklevel=2,
        )
    cases = []
    for line, row in zip(table.lines, table.rows, strict=True):
        for column in ("image", "id"):
            if row.get(column) == "":
                raise InputError(f"{path}, line {line}: the {column} is empty. Fill it in or delete the row.")
        image = _locate(row["image"], path)
        files = {name: _locate(row[name], path) for name in COMPANIONS if _is_filled(row.get(name, ""))}
        fields = {
            name: cell for name, cell in row.items() if cell and name not in ("id", "image", *COMPANIONS)
        }
        cases.append(Case(row.get("id") or _id_of(image), image, files, fields))
    return cases


def _is_filled(cell: str) -> bool:
    return cell.lower() not in ("", "n/a", "#n/a", "na", "nan", "none", "null", "-")


def _count_images_found(table: Table) -> int:
    names = (row["image"] for row in table.rows if not row["image"].isascii())
    return sum(os.path.exists(_locate(name, table.path)) for name in names)


def _locate(cell: str, table: Path) -> Path:
    """A cell's path, taken from the table's folder, whichever system wrote it."""
    slashed = os.path.expanduser(cell.replace("\\", "/"))
    spellings = (slashed, cell, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed))
    paths = [table.absolute().parent / spelling for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[0])


def _table_in(folder: Path) -> Path | None:
    return next((folder / name for name in ("cohort.csv", "cohort.tsv") if (folder / name).is_file()), None)


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not formats.is_hidden(path))
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from error


def _is_dicom_folder(folder: Path) -> bool:
    """Whether DICOM files outnumber other volumes in it, or its subfolders are the series of one study."""
    entries = _entries(folder)
    volume_count = sum(map(_is_volume, entries))
    if any(count > volume_count for count, _ in enumerate(filter(_is_dicom_image, entries), 1)):
        return True
    folders = [path for path in entries if path.is_dir() and not _is_output(path)]
    if (
        volume_count
        or not folders
        or any(folder.resolve().is_relative_to(path.resolve()) for path in folders)
    ):
        return False
    return _is_dicom_folder(folders[0]) if len(folders) == 1 else _are_one_study(folders)


def _is_dicom_image(path: Path) -> bool:
    could_be = formats.image_suffix(path) in ("", ".img") and path.name.upper() != "DICOMDIR"
    return could_be and path.is_file() and formats.is_dicom(path)


def _is_volume(path: Path) -> bool:
    return formats.image_suffix(path) in formats.VOLUME_SUFFIXES and not _is_dicom_image(path)


def _are_one_study(folders: list[Path]) -> bool:
    """One visit's export, with a folder a series or a viewer beside it, and not a folder a patient."""
    studies, series, with_dicom = set(), set(), []
    for folder in folders:
        first = next((f for f in formats.files_under(folder) if _is_dicom_image(f) or _is_volume(f)), None)
        if first is None:
            continue
        if _is_volume(first):
            return False
        study, one_series = _study_and_series(first)
        studies.add(study)
        if len(studies) > 1 or one_series in series:
            return False
        series.add(one_series)
        with_dicom.append(folder)
    if len(with_dicom) > 1 and not all(study_uid for _, study_uid in studies):
        return False
    return bool(with_dicom) and all(map(_is_dicom_folder, with_dicom))


def _study_and_series(path: Path) -> tuple[tuple[str, str], str]:
    import pydicom

    try:
        with warnings.catch_warnings(action="ignore"):
            tags = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            patient, study, series = (
                str(tags.get(name) or "") for name in ("PatientID", "StudyInstanceUID", "SeriesInstanceUID")
            )
    except Exception:  # reading the scan will say what is wrong with it
        return ("", ""), ""
    return (patient, study), series


def _is_output(folder: Path) -> bool:
    return any(
        os.path.exists(folder / name) for name in ("result.json", "to_atlas.nii.gz", ".clinmorph.lock")
    )


def _from_folder(folder: Path) -> list[Case]:
    if table := _table_in(folder):
        return _from_table(table)
    if bids_cases := _from_bids(folder):
        return bids_cases
    cases = _search(folder, formats.VOLUME_SUFFIXES) or _search(folder, formats.PICTURE_SUFFIXES)
    _warn_of_subfolders_without_scans(folder, cases)
    return cases


def _warn_of_subfolders_without_scans(folder: Path, cases: list[Case]) -> None:
    """In a folder of patients' folders, one whose export went wrong must not vanish from the summary."""
    used = {folder / case.image.relative_to(folder).parts[0] for case in cases}
    unused = [
        path for path in _entries(folder) if path.is_dir() and path not in used and not _is_output(path)
    ]
    if unused and any(path.is_dir() for path in used):
        more = f" and {len(unused) - 1} more" if len(unused) > 1 else ""
        warnings.warn(f"No scan was found in {unused[0]}{more}.", stacklevel=2)


def _from_bids(root: Path) -> list[Case]:
    patterns = ("sub-*/anat/sub-*", "sub-*/ses-*/anat/sub-*")
    images = [
        path
        for path in sorted(path for pattern in patterns for path in root.glob(pattern))
        if formats.image_suffix(path) in (".nii", ".nii.gz")
        and _id_of(path).rpartition("_")[2] in _BIDS_CONTRASTS
        and not re.search(r"_part-(phase|real|imag)_", path.name)
    ]
    participants = {}
    if images and (root / "participants.tsv").is_file():
        rows = read_table(root / "participants.tsv", ["participant_id"]).rows
        participants = {
            row["participant_id"]: {name: cell for name, cell in row.items() if _is_filled(cell)}
            for row in rows
        }
    return [Case(_id_of(path), path, {}, participants.get(path.name.split("_")[0], {})) for path in images]


def _search(folder: Path, suffixes: tuple[str, ...], parents: tuple[Path, ...] = ()) -> list[Case]:
    """The scans at any depth. A subfolder's name goes before the ids of the scans in it."""
    entries = _entries(folder)
    images = [
        path
        for path in entries
        if formats.image_suffix(path) in suffixes and not path.is_dir() and not _is_second_of_pair(path)
    ]
    cases = _with_companions(images)
    parents = (*parents, folder.resolve())
    for child in entries:
        if not child.is_dir() or _is_output(child) or child.resolve() in parents:
            continue
        # One that cannot be opened is listed, and fails alone when it is read.
        if not os.access(child, os.R_OK | os.X_OK) or _is_dicom_folder(child):
            cases.append(Case(child.name, child))
        else:
            cases += [
                replace(case, id=f"{child.name}_{case.id}") for case in _search(child, suffixes, parents)
            ]
    return cases


def _is_second_of_pair(path: Path) -> bool:
    return formats.image_suffix(path).startswith(".img") and bool(formats.sibling(path, (".hdr", ".hdr.gz")))


def _with_companions(images: list[Path]) -> list[Case]:
    """`x_labels` goes with the scan `x`, or with the only scan `x_something`, whose id is then `x`."""
    companions: dict[str, dict[str, Path]] = defaultdict(dict)
    scans = []
    for path in images:
        owner, _, kind = formats.image_stem(path).rpartition("_")
        if kind.lower() in COMPANIONS:
            companions[owner][kind.lower()] = path
        else:
            scans.append(path)
    scans_by_prefix = defaultdict(list)
    for path in scans:
        scans_by_prefix[formats.image_stem(path).rpartition("_")[0]].append(path)
    stems = {formats.image_stem(path) for path in scans}
    cases, owners = [], set()
    for path in scans:
        stem = formats.image_stem(path)
        prefix = stem.rpartition("_")[0]
        is_only_one = len(scans_by_prefix[prefix]) == 1 and prefix not in stems
        owner = prefix if stem not in companions and prefix in companions and is_only_one else stem
        cases.append(Case(owner or stem, path, companions.get(owner, {})))
        owners.add(owner)
    unowned = [path for owner, files in companions.items() if owner not in owners for path in files.values()]
    if unowned:
        more = f" and {len(unowned) - 1} more" if len(unowned) > 1 else ""
        warnings.warn(
            f"Left out {unowned[0]}{more}: named as a mask or labels, but not of exactly one scan. "
            "List such files in a table to use them.",
            stacklevel=2,
        )
    return cases
