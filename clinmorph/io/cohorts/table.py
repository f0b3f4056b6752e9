"""The cases of a CSV or TSV table."""

import os
import re
import unicodedata
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io.cohorts.case import CHOICE_COLUMNS, COMPANIONS, SEQUENCES, Case, id_of
from clinmorph.io.tables import Table, is_filled, read_table
from clinmorph.runtime.input_warnings import warn_user

_ALIASES = {
    **dict.fromkeys(("image_path", "image_file", "scan", "path", "file", "filename", "file_name"), "image"),
    **dict.fromkeys(("case_id", "scan_id", "participant_id", "subject_id", "subject", "patient_id"), "id"),
    **dict.fromkeys(("lesion", "lesion_mask"), "lesions"),
    "label": "labels",
    "confidence_mask": "confidence",
    **{f"with{end}": f"with1{end}" for end in ("", "_series_choice", "_volume_choice")},
    **{name.replace("with", "with_"): name for name in SEQUENCES},
}
_FILE_COLUMNS = (*COMPANIONS, *SEQUENCES)

_CODE_PAGES = (
    *("cp1252", "utf-8", "cp1250", "cp1251", "cp1254", "cp1253", "cp1256"),
    *("cp932", "gbk", "mac_roman", "cp850"),
)


def table_cases(path: Path) -> list[Case]:
    table = read_table(path, ["image"], _ALIASES)
    if table.code_page:
        # A file does not say which code page it uses, but only the right one names files that exist.
        readings = (read_table(path, ["image"], _ALIASES, code_page) for code_page in _CODE_PAGES)
        table = max(readings, key=_count_images_found)
        warn_user(
            f"{path} is not valid Unicode, and was read as {table.code_page}. "
            "If its ids look wrong, save it as CSV UTF-8."
        )
    _warn_of_unused_sequences(table)
    cases = []
    for line, row in zip(table.lines, table.rows, strict=True):
        for column in ("image", "id"):
            if row.get(column) == "":
                raise InputError(f"{path}, line {line}: the {column} is empty. Fill it in or delete the row.")
        image = _locate(row["image"], path)
        files = {name: _locate(row[name], path) for name in _FILE_COLUMNS if is_filled(row.get(name, ""))}
        fields = {
            name: _without_decimals(cell) if name in CHOICE_COLUMNS else cell
            for name, cell in row.items()
            if is_filled(cell) and name not in ("id", "image", *_FILE_COLUMNS)
        }
        cases.append(Case(row.get("id") or id_of(image), image, files, fields))
    return cases


def _warn_of_unused_sequences(table: Table) -> None:
    for column in table.columns:
        is_unused = re.match(r"with(?![a-z])", column) and column not in SEQUENCES
        if is_unused and any(
            row[column] and os.path.exists(_locate(row[column], table.path)) for row in table.rows
        ):
            warn_user(
                f"{table.path}: the column {column} is not used. "
                "Other sequences go in the columns with, with2, with3 and so on."
            )


def _without_decimals(cell: str) -> str:
    """pandas writes 3 as 3.0 in a column that has an empty cell."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def _count_images_found(table: Table) -> int:
    names = (row["image"] for row in table.rows if not row["image"].isascii())
    return sum(os.path.exists(_locate(name, table.path)) for name in names)


def _locate(cell: str, table: Path) -> Path:
    """A cell's path, taken from the table's folder, whichever system wrote it."""
    slashed = os.path.expanduser(cell.replace("\\", "/"))
    spellings = (slashed, cell, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed))
    paths = [table.absolute().parent / spelling for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[0])
