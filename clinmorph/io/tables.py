"""CSV and TSV files as spreadsheets, R and pandas save them, and as spreadsheets can safely open them."""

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
from functools import cached_property
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file

# .txt is Excel's name for tab-separated and UTF-16 tables. Workbooks are listed to be refused as such.
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_DELIMITERS = (",", ";", "\t", "|", " ")
_EMPTY = ("", "n/a", "#n/a", "na", "<na>", "nan", "nat", "none", "null", "-", ".")
_MOST_ROWS_ABOVE_HEADER = 50
# UTF-32 first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_SIGNS = re.compile(r"[+-]+(/[+-]+)?")  # a polarity or a grade, from which no formula can be made
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


@dataclass(frozen=True)
class Table:
    """Rows of text.

    Attributes:
        columns: the header in lower case, with `_` for spaces and hyphens. These are the keys of `rows`.
            A column may have no name, as the row names of R and pandas have none.
        headers: the same names as the file spells them.
        lines: the line of the file on which each row ends, for messages.
        code_page: the encoding that was assumed, if the file is not Unicode.
    """

    path: Path
    columns: list[str]
    headers: list[str]
    cells: list[list[str]]
    lines: list[int]
    delimiter: str
    code_page: str | None = None

    @cached_property
    def rows(self) -> list[dict[str, str]]:
        return [
            {name: cell for name, cell in zip(self.columns, row, strict=True) if name} for row in self.cells
        ]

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


def is_table(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def is_filled(cell: str) -> bool:
    """False for what R, pandas, spreadsheets and databases write for a missing value."""
    return cell.lower() not in _EMPTY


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
    text, is_unicode = read_text(path, code_page)
    # R quotes its header. It separates by spaces unless told otherwise, and leaves out the row names' cell.
    is_from_r = text.startswith('"')
    for delimiter in _DELIMITERS:
        if delimiter == " " and not is_from_r and len(required) == 1:
            continue  # any sentence with that word would be a header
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
                body = records[index + 1 :]
                if is_from_r and _has_row_names(text, len(cells), body):
                    cells, columns = ["", *cells], ["", *columns]
                rows, lines = _rows(path, columns, body, aliases or {})
                width = _used_width([cells, *rows])
                rows = [row[:width] for row in rows]
                assumed = None if is_unicode else code_page
                return Table(path, columns[:width], cells[:width], rows, lines, delimiter, assumed)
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
    write_rows(path, columns, ([row.get(column) for column in columns] for row in rows))


def write_rows(
    path: str | os.PathLike[str],
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    delimiter: str = ",",
) -> None:
    """As `write_table`, for rows of cells, whose columns need no names."""
    is_tabbed = delimiter == "\t"
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator="\n" if is_tabbed else "\r\n")
    writer.writerows(map(_as_cell, row) for row in (header, *rows))
    text = buffer.getvalue()
    with whole_file(path) as partial:
        # Excel reads UTF-8 only after a byte-order mark; scripts are spared it where ASCII is enough.
        partial.write_bytes(text.encode("utf-8" if text.isascii() or is_tabbed else "utf-8-sig", "replace"))


def _as_cell(value: object) -> str:
    text = "" if value is None else str(value)
    is_harmless = isinstance(value, numbers.Number) or _NUMBER.fullmatch(text) or _SIGNS.fullmatch(text)
    return f"'{text}" if _FORMULA.match(text) and not is_harmless else text


def read_text(path: Path, code_page: str = "cp1252") -> tuple[str, bool]:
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


def _has_row_names(text: str, header_width: int, records: list[tuple[int, list[str]]]) -> bool:
    are_quoted = all(line.startswith('"') for line in text.splitlines() if line)
    is_wider = all(len(cells) == header_width + 1 for _, cells in records)
    return are_quoted and is_wider and any(cells[-1] for _, cells in records)


def _used_width(rows: list[list[str]]) -> int:
    """Spreadsheets save empty columns after the last."""
    return max(place for row in rows for place, cell in enumerate(row, 1) if cell)


def _rows(
    path: Path, columns: list[str], records: list[tuple[int, list[str]]], aliases: Mapping[str, str]
) -> tuple[list[list[str]], list[int]]:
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
        rows.append([*cells, *[""] * len(columns)][: len(columns)])
        lines.append(line)
    return rows, lines
