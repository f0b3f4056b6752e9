"""CSV and TSV files as spreadsheets, R and pandas save them, and as spreadsheets can safely open them."""

import csv
import math
import numbers
import os
import re
import shutil
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryFile

from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.text import read_text

# .txt is Excel's name for tab-separated and UTF-16 tables. Workbooks are listed to be refused as such.
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_DELIMITERS = (",", ";", "\t", "|", " ")
_EMPTY = ("", "n/a", "#n/a", "na", "<na>", "nan", "nat", "none", "null", "-", ".")
_MOST_ROWS_ABOVE_HEADER = 50
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_SIGNS = re.compile(r"[+-]+(/[+-]+)?")  # a polarity or a grade, from which no formula can be made
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")

Record = tuple[int, list[str]]  # a row's cells, after the number of the line on which it ends


class NoHeader(InputError):
    """No row of the file names the columns that were asked for."""


@dataclass(frozen=True)
class Table:
    """Rows of text.

    Attributes:
        columns: the header in lower case, with `_` for spaces and hyphens. These are the keys of `rows`.
            A column may have no name, as the row names of R and pandas have none.
        headers: the same names as the file spells them.
        lines: the line of the file on which each row ends, for messages.
    """

    path: Path
    columns: list[str]
    headers: list[str]
    cells: list[list[str]]
    lines: list[int]
    delimiter: str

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
    path: str | os.PathLike[str], required: Sequence[str], aliases: Mapping[str, str] | None = None
) -> Table:
    """Read the table whose header, perhaps below a title, has the `required` columns.

    `aliases` maps other names of a column to its own.
    """
    (table,) = read_parts(Path(path), required, lambda headers: _column_names(headers, aliases or {}))
    return table


def read_parts(
    path: Path,
    required: Sequence[str],
    columns_of: Callable[[list[str]], list[str]],
    most_rows: int | None = None,
) -> Iterator[Table]:
    """As `read_table`, in parts of `most_rows`. `columns_of` names the cells of what may be the header."""
    text = read_text(path)
    delimiter, skipped, headers = _find_header(path, text, required, columns_of)
    spelled = [cell.casefold() for cell in headers if cell]

    def body() -> Iterator[Record]:
        for line, cells in islice(records(path, text, delimiter), skipped, None):
            if [cell.casefold() for cell in cells if cell] != spelled:  # again, where two tables were joined
                yield line, cells

    widths = {(len(cells), _used_width(cells)) for _, cells in body()}
    used_width = max((used for _, used in widths), default=0)
    # R quotes its header and its row names, and gives those no cell in the header.
    is_wider = {used_width, *(width for width, _ in widths)} == {len(headers) + 1}
    if is_wider and not re.search(r'^[^"\r\n]', text, re.MULTILINE):
        headers = ["", *headers]
    if used_width > len(headers):
        line, cells = next(record for record in body() if _used_width(record[1]) > len(headers))
        raise InputError(
            f"{path}, line {line}: the row has {len(cells)} cells and the header {len(headers)}. "
            "Put quotation marks around a value that holds the delimiter."
        )
    headers = headers[: max(used_width, _used_width(headers))]
    columns = columns_of(headers)
    if twice := next((column for column in columns if column and columns.count(column) > 1), None):
        raise InputError(f"{path} has two columns named {twice}.")
    for part in in_parts(body(), most_rows):
        rows = [[*cells, *[""] * len(columns)][: len(columns)] for _, cells in part]
        yield Table(path, columns, headers, rows, [line for line, _ in part], delimiter)


def in_parts(rows: Iterator[Record], most_rows: int | None) -> Iterator[list[Record]]:
    """At least one part, which may be empty."""
    yield list(islice(rows, most_rows))
    yield from iter(lambda: list(islice(rows, most_rows)), [])


def records(path: Path, text: str, delimiter: str) -> Iterator[Record]:
    """The rows that are not empty. An unclosed quote, which would swallow every later row, is refused."""
    is_spent = False

    def lines() -> Iterator[str]:
        nonlocal is_spent
        yield from (match[0] for match in _LINE.finditer(text))
        is_spent = True

    reader, last_line = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 0
    with suppress(csv.Error):  # a cell of over 128 KiB, which is the same fault in a longer file
        for raw in reader:
            if is_spent:
                break
            last_line = reader.line_num
            if any(cells := [_clean(cell) for cell in raw]):
                yield last_line, cells
        else:
            return
    raise InputError(f"{path}, line {last_line + 1}: a quotation mark is opened and never closed.")


def _find_header(
    path: Path, text: str, required: Sequence[str], columns_of: Callable[[list[str]], list[str]]
) -> tuple[str, int, list[str]]:
    """The delimiter, the number of rows up to the first below the header, and the header."""
    for delimiter in _DELIMITERS:
        # R quotes its header, and separates by spaces unless told otherwise.
        if delimiter == " " and not text.startswith('"') and len(required) == 1:
            continue  # any sentence with that word would be a header
        start: list[Record] = []
        with suppress(InputError):  # it is raised again if this proves to be the delimiter
            start += islice(records(path, text, delimiter), _MOST_ROWS_ABOVE_HEADER)
        for count, (_, cells) in enumerate(start, 1):
            # A header of one column also "fits" the wrong delimiter; the first, a comma, is then taken.
            if set(required) <= set(columns_of(cells)):
                return delimiter, count, cells
    if not (first_line := re.search(r"\S[^\r\n]{0,79}", text)):
        raise InputError(f"{path} is empty.")
    raise NoHeader(
        f"{path} has no header row with the column{'s' * (len(required) > 1)} {', '.join(required)}. "
        f"It starts with {first_line[0]!r}."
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
    with (
        whole_file(path) as partial,
        TemporaryFile("w+", -1, "utf-8", "", dir=partial.parent, errors="replace") as text,
    ):
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n" if is_tabbed else "\r\n")
        writer.writerows(map(_as_cell, row) for row in chain([header], rows))
        text.seek(0)
        # Excel reads UTF-8 only after a byte-order mark; scripts are spared it where ASCII is enough.
        is_plain = is_tabbed or all(map(str.isascii, text))
        text.seek(0)
        with partial.open("w", encoding="utf-8" if is_plain else "utf-8-sig", newline="") as file:
            shutil.copyfileobj(text, file)


def _as_cell(value: object) -> str:
    text = "" if value is None else str(value)
    is_harmless = isinstance(value, numbers.Number) or _NUMBER.fullmatch(text) or _SIGNS.fullmatch(text)
    return f"'{text}" if _FORMULA.match(text) and not is_harmless else text


def _clean(cell: str) -> str:
    cell = cell.strip()
    if cell.startswith('="') and cell.find('"', 2) == len(cell) - 1:  # how exports protect leading zeros
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _column_names(cells: list[str], aliases: Mapping[str, str]) -> list[str]:
    names = [re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", cell).lower()) for cell in cells]
    for alias, name in aliases.items():
        if alias in names and name not in names:
            names[names.index(alias)] = name
    return names


def _used_width(cells: list[str]) -> int:
    """Spreadsheets save empty columns after the last."""
    return len(cells) if cells[-1] else max(place for place, cell in enumerate(cells, 1) if cell)
