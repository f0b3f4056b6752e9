"""World points with their other columns: CSV and TSV tables, and Slicer's .fcsv and .mrk.json.

A row with no position, or one named Total or Sum, passes through. Columns in voxels or another unit are
refused. The output's extension sets its format. In an .fcsv, one column becomes the label and the rest the
description. A .mrk.json can be written only from another.
"""

import csv
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.point_columns import System, coordinate_columns
from clinmorph.io.tables import Table, in_parts, is_filled, is_table, read_parts, records, write_rows
from clinmorph.io.text import read_text
from clinmorph.runtime.input_warnings import warn_user

MAX_JSON_BYTES = 2**24  # a document is held whole, at many times its size

_DEEPEST_JSON = 32
_ROWS_A_PART = 20_000
_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_UPRIGHT_AND_SHOWN = ("0", "0", "0", "1", "1", "1", "0")  # the columns from ow to lock
_FCSV_SYSTEMS: dict[str, System] = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}
_DECIMALS = 4
_COMMENT = re.compile(r"^#[^\r\n]*", re.MULTILINE)
_LETTER = re.compile(r"[^\W\d_]")
_TOTAL = re.compile(r"((grand|sub|overall)[ -]?)?(totals?|sum)(:|\s*\(.*\):?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Points:
    """Some of a file's rows of text, of which those in `placed` have a position.

    Attributes:
        axes: the indices of the coordinates' columns.
        places: where in the file each placed row is, for messages.
        system: the one that the file states, if it does.
        form: what else a file of the same kind needs: a delimiter, comment lines or a JSON document.
    """

    header: list[str]
    rows: list[list[str]]
    axes: list[int]
    placed: list[int]
    places: list[str]
    coordinates_mm: np.ndarray
    system: System | None
    form: Any


def is_points_file(path: Path) -> bool:
    return is_table(path) or _kind(path) != "table"


def copy_moved(
    source: Path,
    output: Path,
    ndim: int,
    given: System | None,
    move: Callable[[np.ndarray, Points], np.ndarray],
) -> None:
    """Copy a file of points with new positions, a part at a time.

    Args:
        given: the system of plain x, y, z columns, in either file. By default it is RAS.
        move: takes RAS positions, and their rows for its messages, to RAS positions.
    """
    old_kind, kind = _kind(source), _kind(output)
    if kind == "json" and old_kind != "json":
        raise InputError(f"{output} can be written only from another .mrk.json. Slicer also reads .fcsv.")
    parts = {"table": _read_table, "fcsv": _read_fcsv, "json": _read_json}[old_kind](source, ndim)
    first = next(parts)
    plain = given or "RAS"
    old_system = first.system or plain
    system = plain if kind == "table" and old_kind != "table" else old_system

    def moved_rows(only_placed: bool = False) -> Iterator[list[str]]:
        unmoved_count = 0
        for part in chain([first], parts):
            moved_mm = _as_ras(move(_as_ras(part.coordinates_mm, old_system), part), system)
            for index, position in zip(part.placed, (moved_mm.round(_DECIMALS) + 0).tolist(), strict=True):
                for axis, value in zip(part.axes, position, strict=True):
                    part.rows[index][axis] = str(value)
            unmoved_count += len(part.rows) - len(part.placed)
            yield from (part.rows[index] for index in part.placed) if only_placed else part.rows
        if unmoved_count:
            fate = "are left out" if only_placed else "pass through unmoved"
            warn_user(f"{source}: totals and rows without a position, which {fate}: {unmoved_count}.")

    if kind == "table":
        of_text = first.form if old_kind == "table" and first.form != " " else "\t"
        delimiter = {".tsv": "\t", ".txt": of_text}.get(output.suffix.lower(), ",")
        write_rows(output, first.header, moved_rows(), delimiter)
        return
    with (
        whole_file(output) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        if kind == "json":
            for point, row in zip(_control_points(first.form), moved_rows(), strict=True):
                point["position"][:ndim] = [float(row[axis]) for axis in first.axes]
            json.dump(first.form, file, indent=4)
            file.write("\n")
            return
        comments, rows = first.form, moved_rows(only_placed=old_kind != "fcsv")
        if old_kind != "fcsv":
            stated = {
                "Markups fiducial file version": 4.11,
                "CoordinateSystem": system,
                "columns": _FCSV_COLUMNS,
            }
            comments = [f"# {key} = {value}" for key, value in stated.items()]
            rows = (_fcsv_row(first, number, row) for number, row in enumerate(rows, 1))
        file.writelines(f"{line}\n" for line in comments)
        csv.writer(file, lineterminator="\n").writerows(rows)


def _as_ras(coordinates_mm: np.ndarray, system: System) -> np.ndarray:
    """It is its own inverse."""
    return coordinates_mm * np.array([-1, -1, 1] if system == "LPS" else [1, 1, 1])[: coordinates_mm.shape[1]]


def _kind(path: Path) -> str:
    return {".fcsv": "fcsv", ".json": "json"}.get(path.suffix.lower(), "table")


def _read_table(path: Path, ndim: int) -> Iterator[Points]:
    def columns_of(headers: list[str]) -> list[str]:
        names = dict(zip(coordinate_columns(path, headers, ndim)[0], "xyz", strict=False))
        return [names.get(place, "") for place in range(len(headers))]

    for table in read_parts(path, "xyz"[:ndim], columns_of, _ROWS_A_PART):
        system = coordinate_columns(path, table.headers, ndim)[1]
        yield _of_table(table, ndim, system, table.delimiter, may_have_totals=True)


def _of_table(table: Table, ndim: int, system: System | None, form: Any, may_have_totals: bool) -> Points:
    axes = [table.columns.index(name) for name in "xyz"[:ndim]]
    placed = [
        index
        for index, cells in enumerate(table.cells)
        if any(is_filled(cells[axis]) for axis in axes) and not (may_have_totals and _is_total(cells))
    ]
    lines = [table.lines[index] for index in placed]
    with_position = replace(table, cells=[table.cells[index] for index in placed], lines=lines)
    coordinates_mm = np.array([with_position.numbers(name) for name in "xyz"[:ndim]]).T
    places = [f"line {line}" for line in lines]
    return Points(table.headers, table.cells, axes, placed, places, coordinates_mm, system, form)


def _is_total(cells: list[str]) -> bool:
    """By the row's first text alone: a later column may well say that a resection was total."""
    text = next((cell for cell in cells if _LETTER.search(cell) and is_filled(cell)), "")
    return bool(_TOTAL.fullmatch(text))


def _read_fcsv(path: Path, ndim: int) -> Iterator[Points]:
    text = read_text(path)
    comments = _COMMENT.findall(text)
    stated = dict(re.findall(r"^# *(\w+) *= *(.*?) *$", "\n".join(comments), re.MULTILINE))
    system = _FCSV_SYSTEMS.get(stated.get("CoordinateSystem", "RAS").upper())
    if system is None:
        raise InputError(f"{path} holds points that are neither RAS nor LPS. Save them again in Slicer.")
    names = [name.strip() for name in stated.get("columns", _FCSV_COLUMNS).split(",")]
    if not {"x", "y", "z"} <= set(names):
        raise InputError(f"{path} names no columns x, y and z, so it is not a Slicer markups file.")
    for part in in_parts(records(path, _COMMENT.sub("", text), ","), _ROWS_A_PART):
        # Slicer 5 writes more cells than its header names.
        rows = [names, *(cells for _, cells in part)]
        width = max(map(len, rows))
        header, *cells = ([*row, *[""] * (width - len(row))] for row in rows)
        table = Table(path, header, header, cells, [line for line, _ in part], ",")
        yield _of_table(table, ndim, system, comments, may_have_totals=False)


def _fcsv_row(points: Points, number: int, row: list[str]) -> list[str]:
    """Slicer has two columns for text: one column is the label, and the rest go into the description."""
    others = [(name, row[place]) for place, name in enumerate(points.header) if place not in points.axes]
    others.sort(key=lambda other: other[0].lower() not in ("label", "name"))
    label = others[0][1] if others else ""
    description = "; ".join(f"{name}={cell}" for name, cell in others[1:])
    position = [*(row[axis] for axis in points.axes), "0"][:3]
    return [str(number), *position, *_UPRIGHT_AND_SHOWN, label, description, ""]


def _read_json(path: Path, ndim: int) -> Iterator[Points]:
    text = read_text(path, MAX_JSON_BYTES)
    brackets = np.frombuffer(re.sub(r'"(?:[^"\\]|\\.)*+"?|[^][{}"]+', "", text).encode(), np.uint8)
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > _DEEPEST_JSON:
        raise InputError(f"{path} is nested over {_DEEPEST_JSON} deep, so it is not a Slicer markups file.")
    try:
        document = json.loads(text)
        (system,) = {_FCSV_SYSTEMS[markup.get("coordinateSystem", "LPS")] for markup in document["markups"]}
        (units,) = {str(markup.get("coordinateUnits", "mm")) for markup in document["markups"]}
        controls = _control_points(document)
        positions = np.array([point["position"] for point in controls], float).reshape(len(controls), 3)
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
        raise InputError(f"{path} is not a Slicer markups file in one coordinate system.") from None
    if units != "mm" or any(markup.get("type") in ("ROI", "Plane") for markup in document["markups"]):
        raise InputError(f"{path} holds a box, a plane or other units than mm. Only points can be moved.")
    rows = [
        [str(p.get("label", "")), *map(str, p["position"]), str(p.get("description", ""))] for p in controls
    ]
    placed = list(range(len(rows)))
    places = [f"point {index + 1}" for index in placed]
    header, axes = ["label", "x", "y", "z", "description"], [1, 2, 3][:ndim]
    yield Points(header, rows, axes, placed, places, positions[:, :ndim], system, document)


def _control_points(document: Any) -> list[dict[str, Any]]:
    points = (point for markup in document["markups"] for point in markup.get("controlPoints", []))
    return [point for point in points if point.get("positionStatus", "defined") == "defined"]
