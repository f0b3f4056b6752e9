"""CSV and TSV files as spreadsheets save them, and as spreadsheets can safely open them."""

import codecs
import csv
import io
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file

_DELIMITERS = (",", ";", "\t", "|")
_MOST_ROWS_ABOVE_HEADER = 50
# UTF-32 first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


@dataclass(frozen=True)
class Table:
    """Rows of text.

    Attributes:
        columns: the header in lower case, with `_` for spaces and hyphens. These are the rows' keys.
        headers: the same names as the file spells them.
        lines: the line of the file on which each row ends, for messages.
        code_page: the encoding that was assumed, if the file is not Unicode.
    """

    path: Path
    columns: list[str]
    headers: list[str]
    rows: list[dict[str, str]]
    lines: list[int]
    delimiter: str
    code_page: str | None = None

    def numbers(self, column: str) -> list[float]:
        """A column of finite numbers, written with decimal points or with decimal commas."""
        cells = [row[column].replace("\u2212", "-") for row in self.rows]
        # In a file of commas or of points, 1,234 could be a thousand; among semicolons it is not.
        is_ambiguous = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in cells if "," in cell)
        has_points = any("." in cell for cell in cells)
        if not has_points and (self.delimiter == ";" or not is_ambiguous):
            cells = [cell.replace(",", ".") for cell in cells]
        for line, cell, row in zip(self.lines, cells, self.rows, strict=True):
            if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell)):
                raise InputError(
                    f"{self.path}, line {line}: {column} is {row[column]!r}, which is not a plain number. "
                    "Write it as in -1234.5."
                )
        return [float(cell) for cell in cells]


def read_table(
    path: str | os.PathLike[str],
    required: Sequence[str],
    aliases: Mapping[str, str] | None = None,
    code_page: str = "cp1252",
) -> Table:
    """Read the table whose header, perhaps below a title, has the `required` columns.

    `aliases` maps other names of a column to its own. `code_page` decodes a file that is not Unicode.
    """
    path = Path(path)
    text, is_unicode = _decode(path, code_page)
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            records = [(reader.line_num, cells) for raw in reader if any(cells := [_clean(c) for c in raw])]
        except csv.Error:
            continue
        for index, (_, cells) in enumerate(records[:_MOST_ROWS_ABOVE_HEADER]):
            columns = _column_names(cells, aliases or {})
            # A header of one column also "fits" the wrong delimiter; the first, a comma, is then taken.
            if set(required) <= set(columns):
                _refuse_open_quote(path, text, delimiter)
                rows, lines = _rows(path, columns, records[index + 1 :], aliases or {})
                headers = [cell for cell in cells if cell]
                columns = [column for column in columns if column]
                return Table(
                    path, columns, headers, rows, lines, delimiter, None if is_unicode else code_page
                )
    if not text.strip():
        raise InputError(f"{path} is empty.")
    first_line = text.strip().splitlines()[0][:80]
    raise InputError(
        f"{path} has no header row with the column{'s' * (len(required) > 1)} {', '.join(required)}. "
        f"It starts with {first_line!r}."
    )


def write_table(
    path: str | os.PathLike[str], columns: Sequence[str], rows: Iterable[Mapping[str, object]]
) -> None:
    """Write a CSV file, whole or not at all. A missing value or None is an empty cell.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes.
    """
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_as_cell, columns))
    writer.writerows([_as_cell(row.get(column)) for column in columns] for row in rows)
    text = buffer.getvalue()
    with whole_file(path) as partial:
        # Excel reads UTF-8 only after a byte-order mark; scripts are spared it where ASCII is enough.
        partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def _as_cell(value: object) -> str:
    text = "" if value is None else str(value)
    is_number = isinstance(value, numbers.Number) or _NUMBER.fullmatch(text)
    return f"'{text}" if _FORMULA.match(text) and not is_number else text


def _decode(path: Path, code_page: str) -> tuple[str, bool]:
    """The text, and whether the file was Unicode."""
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a table." if path.is_dir() else f"{path} does not exist.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook. Save its sheet as CSV, and give that file.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text, is_unicode = content.decode(encoding), True
    except UnicodeDecodeError:
        if encoding != "utf-8" or content.startswith(codecs.BOM_UTF8):
            raise InputError(f"{path} is damaged, or is not a text table.") from None
        text, is_unicode = content.decode(code_page, errors="replace"), False
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text table.")
    return text.rstrip("\0").translate(_INVISIBLE), is_unicode


def _clean(cell: str) -> str:
    cell = cell.strip()
    if kept_as_text := re.fullmatch(r'="([^"]*)"', cell):  # how exports protect leading zeros from Excel
        return kept_as_text[1]
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _column_names(cells: list[str], aliases: Mapping[str, str]) -> list[str]:
    names = [re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", cell).lower()) for cell in cells]
    for alias, name in aliases.items():
        if alias in names and name not in names:
            names[names.index(alias)] = name
    return names


def _refuse_open_quote(path: Path, text: str, delimiter: str) -> None:
    """An unclosed quote would swallow every later row without a word."""
    reader = csv.reader(io.StringIO(f"{text}\nend", newline=""), delimiter=delimiter, skipinitialspace=True)
    records = [(reader.line_num, cells) for cells in reader]
    if records[-1][1] != ["end"]:
        line = records[-2][0] + 1 if len(records) > 1 else 1
        raise InputError(f"{path}, line {line}: a quotation mark is opened and never closed.")


def _rows(
    path: Path, columns: list[str], records: list[tuple[int, list[str]]], aliases: Mapping[str, str]
) -> tuple[list[dict[str, str]], list[int]]:
    for column in columns:
        if column and columns.count(column) > 1:
            raise InputError(f"{path} has two columns named {column}.")
    rows, lines = [], []
    for line, cells in records:
        if _column_names(cells, aliases) == columns:
            continue  # the header again, where two tables were joined
        if any(cells[len(columns) :]):
            raise InputError(
                f"{path}, line {line}: the row has {len(cells)} cells and the header {len(columns)}. "
                "Put quotation marks around a value that holds the delimiter."
            )
        padded = [*cells, *[""] * len(columns)]
        rows.append({column: cell for column, cell in zip(columns, padded, strict=False) if column})
        lines.append(line)
    return rows, lines
