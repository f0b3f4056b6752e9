"""The cases of a CSV or TSV table."""

import os
import re
import unicodedata
from dataclasses import replace
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io import formats
from clinmorph.io.cohorts.case import CHOICE_COLUMNS, COMPANIONS, SEQUENCES, Case, id_of, kind_of
from clinmorph.io.tables import Table, is_filled, read_table
from clinmorph.runtime.input_warnings import warn_user

_ALIASES = {
    **dict.fromkeys(("image_path", "image_file", "scan", "path", "file", "filename", "file_name"), "image"),
    **dict.fromkeys(("scan_path", "scan_file", "file_path", "filepath"), "image"),
    **dict.fromkeys(("case_id", "scan_id"), "id"),
    **dict.fromkeys(("participant_id", "subject_id"), "subject"),
    **dict.fromkeys(("session_id", "timepoint", "time_point"), "session"),
    **{f"with{end}": f"with1{end}" for end in ("", "_path", "_series_choice", "_volume_choice")},
    **{name.replace("with", "with_"): name for name in SEQUENCES},
}
_ID_COLUMNS = ("id", "participant_id", "subject_id", "subject", "patient_id")
_PATH_WORD = re.compile(r"_?(path|file|file_?name|file_?path)$")


def table_cases(path: Path) -> list[Case]:
    table = read_table(path, ["image"], _ALIASES)
    file_columns = _file_columns(table)
    # Beside an id, a patient_id may be the hospital's, which must reach no output.
    named_by = next((name for name in _ID_COLUMNS if name in table.columns), "")
    has_repeats = named_by != "id" and len({row.get(named_by) for row in table.rows}) < len(table.rows)
    cases = []
    for line, row in zip(table.lines, table.rows, strict=True):
        for column, word in (("image", "image"), (named_by, "id")):
            if row.get(column) == "":
                raise InputError(f"{path}, line {line}: the {word} is empty. Fill it in or delete the row.")
        image = _locate(row["image"], path)
        files = {
            kind: _locate(row[name], path) for kind, name in file_columns.items() if is_filled(row[name])
        }
        fields = {
            name: _without_decimals(cell) if name in CHOICE_COLUMNS else cell
            for name, cell in row.items()
            if is_filled(cell) and name not in ("id", named_by, "image", *file_columns.values())
        }
        case = Case(row.get(named_by) or id_of(image), image, files, fields)
        if named_by and has_repeats and case.session:
            case = replace(case, id=f"{case.id}_{case.session}", fields=fields | {"subject": case.id})
        cases.append(case)
    return cases


def _file_columns(table: Table) -> dict[str, str]:
    """By kind of file, the column that lists it. Any other column of paths is named in a warning."""
    used = {column: column for column in table.columns if column in (*COMPANIONS, *SEQUENCES)}
    for column in (name for name in table.columns if name not in ("", "id", "image", *used)):
        words = _PATH_WORD.sub("", column)
        kind = words if words in SEQUENCES else kind_of(words)
        if not any(_is_path(row[column], table, is_expected=bool(kind)) for row in table.rows):
            continue
        if kind is None or used.setdefault(kind, column) != column:
            warn_user(
                f"{table.path}: the column {column} lists files, and is not used. "
                "Masks go in one column named lesions, and other sequences in with, with2 and so on."
            )
    return used


def _is_path(cell: str, table: Table, is_expected: bool) -> bool:
    """A plain word, such as a group's name, may happen to name a folder too."""
    if formats.image_suffix(Path(cell)) or formats.archive_suffix(Path(cell)):
        return True
    could_be = is_filled(cell) and (is_expected or re.search(r"[/\\.]\w", cell))
    return bool(could_be) and os.path.exists(_locate(cell, table.path))


def _without_decimals(cell: str) -> str:
    """pandas writes 3 as 3.0 in a column that has an empty cell."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def _locate(cell: str, table: Path) -> Path:
    """A cell's path, taken from the table's folder, whichever system wrote it."""
    slashed = os.path.expanduser(cell.replace("\\", "/"))
    spellings = (slashed, cell, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed))
    paths = [table.absolute().parent / spelling for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[0])
