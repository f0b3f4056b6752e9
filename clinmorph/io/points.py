"""World points with their other columns: CSV and TSV tables, and Slicer's .fcsv and .mrk.json."""

import csv
import io
import json
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.tables import Table, is_filled, is_table, read_table, read_text, write_rows
from clinmorph.runtime.input_warnings import warn_user

System = Literal["RAS", "LPS"]

_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_UPRIGHT_AND_SHOWN = ("0", "0", "0", "1", "1", "1", "0")  # the columns from ow to lock
_FCSV_SYSTEMS: dict[str, System] = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}
_AXIS_NAMES: dict[str, System | None] = {"xyz": None, "lps": "LPS", "ras": "RAS"}  # the last two are Slicer's
_DECIMALS = 4
_TOTAL = re.compile(r"((grand|sub|overall)[ -]?)?(totals?|sum)(:|\s*\(.*\):?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Points:
    """Rows of text, of which those in `placed` have a position.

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
    kind: Literal["table", "fcsv", "json"]
    form: Any = field(repr=False)


def is_points_file(path: Path) -> bool:
    return is_table(path) or _kind(path) != "table"


def read_points(path: Path, ndim: int) -> Points:
    return {"table": _read_table, "fcsv": _read_fcsv, "json": _read_json}[_kind(path)](path, ndim)


def as_ras(coordinates_mm: np.ndarray, system: System) -> np.ndarray:
    """It is its own inverse."""
    return coordinates_mm * np.array([-1, -1, 1] if system == "LPS" else [1, 1, 1])[: coordinates_mm.shape[1]]


def write_points(path: Path, points: Points, ras_mm: np.ndarray, unstated: System) -> None:
    """Write `points` at new positions. `unstated` is the system of plain x, y, z columns."""
    kind = _kind(path)
    if kind == "json" and points.kind != "json":
        raise InputError(f"{path} can be written only from another .mrk.json. Slicer also reads .fcsv.")
    is_plain_now = kind == "table" and points.kind != "table"
    system = unstated if is_plain_now else points.system or unstated
    moved_mm = (as_ras(ras_mm, system).round(_DECIMALS) + 0).tolist()
    rows = [list(row) for row in points.rows]
    for index, position in zip(points.placed, moved_mm, strict=True):
        for axis, value in zip(points.axes, position, strict=True):
            rows[index][axis] = str(value)
    if kind == "table":
        of_text = points.form if points.kind == "table" and points.form != " " else "\t"
        write_rows(path, points.header, rows, {".tsv": "\t", ".txt": of_text}.get(path.suffix.lower(), ","))
        return
    text = _as_json(points, moved_mm) if kind == "json" else _as_fcsv(replace(points, rows=rows), system)
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def _kind(path: Path) -> str:
    return {".fcsv": "fcsv", ".json": "json"}.get(path.suffix.lower(), "table")


def _read_table(path: Path, ndim: int) -> Points:
    refusals = []
    for names, system in _AXIS_NAMES.items():
        try:
            table = read_table(path, list(names[:ndim]))
        except InputError as error:
            refusals.append(error)
            continue
        return _of_table(table, names[:ndim], system, "table", table.delimiter)
    raise next((error for error in refusals if "no header row" not in str(error)), refusals[0])


def _of_table(table: Table, names: str, system: System | None, kind: Any, form: Any) -> Points:
    placed = [index for index, row in enumerate(table.rows) if any(is_filled(row[name]) for name in names)]
    if skipped := len(table.rows) - len(placed):
        warn_user(f"{table.path}: rows without a position, which pass through unmoved: {skipped}.")
    if totals := [index for index in placed if kind == "table" and _is_total(table.cells[index])]:
        placed = sorted({*placed} - {*totals})
        warn_user(
            f"{table.path}, line {', '.join(str(table.lines[index]) for index in totals)}: a total is no "
            "point, and passes through unmoved. If it is one, give it another name."
        )
    lines = [table.lines[index] for index in placed]
    with_position = replace(table, cells=[table.cells[index] for index in placed], lines=lines)
    coordinates_mm = np.array([with_position.numbers(name) for name in names]).T
    axes = [table.columns.index(name) for name in names]
    places = [f"line {line}" for line in lines]
    return Points(table.headers, table.cells, axes, placed, places, coordinates_mm, system, kind, form)


def _is_total(cells: list[str]) -> bool:
    """By the row's first text alone: a later column may well say that a resection was total."""
    text = next((cell for cell in cells if is_filled(cell) and any(map(str.isalpha, cell))), "")
    return bool(_TOTAL.fullmatch(text))


def _read_fcsv(path: Path, ndim: int) -> Points:
    text = read_text(path)[0]
    comments = [line for line in text.splitlines() if line.startswith("#")]
    stated = dict(re.findall(r"^# *(\w+) *= *(.*?) *$", "\n".join(comments), re.MULTILINE))
    system = _FCSV_SYSTEMS.get(stated.get("CoordinateSystem", "RAS").upper())
    if system is None:
        raise InputError(f"{path} holds points that are neither RAS nor LPS. Save them again in Slicer.")
    header = [name.strip() for name in stated.get("columns", _FCSV_COLUMNS).split(",")]
    if not {"x", "y", "z"} <= set(header):
        raise InputError(f"{path} names no columns x, y and z, so it is not a Slicer markups file.")
    reader = csv.reader(io.StringIO(re.sub(r"^#[^\r\n]*", "", text, flags=re.MULTILINE), newline=""))
    try:
        records = [(reader.line_num, cells) for cells in reader if any(cells)]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
    # Slicer 5 writes more cells than its header names.
    rows = [header, *(cells for _, cells in records)]
    width = max(map(len, rows))
    header, *cells = ([*row, *[""] * (width - len(row))] for row in rows)
    table = Table(path, header, header, cells, [line for line, _ in records], ",")
    return _of_table(table, "xyz"[:ndim], system, "fcsv", comments)


def _as_fcsv(points: Points, system: System) -> str:
    comments, rows = points.form, points.rows
    if points.kind != "fcsv":
        stated = {"Markups fiducial file version": 4.11, "CoordinateSystem": system, "columns": _FCSV_COLUMNS}
        comments = [f"# {key} = {value}" for key, value in stated.items()]
        rows = [_fcsv_row(points, index) for index in points.placed]
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return "".join(f"{line}\n" for line in comments) + buffer.getvalue()


def _fcsv_row(points: Points, index: int) -> list[str]:
    """Slicer has two columns for text: one column is the label, and the rest go into the description."""
    row = points.rows[index]
    others = [(name, row[place]) for place, name in enumerate(points.header) if place not in points.axes]
    others.sort(key=lambda other: other[0].lower() not in ("label", "name"))
    label = others[0][1] if others else ""
    description = "; ".join(f"{name}={cell}" for name, cell in others[1:])
    position = [*(row[axis] for axis in points.axes), "0"][:3]
    return [str(index + 1), *position, *_UPRIGHT_AND_SHOWN, label, description, ""]


def _read_json(path: Path, ndim: int) -> Points:
    text = read_text(path)[0]
    try:
        document = json.loads(text)
        (system,) = {_FCSV_SYSTEMS[markup.get("coordinateSystem", "LPS")] for markup in document["markups"]}
        (units,) = {str(markup.get("coordinateUnits", "mm")) for markup in document["markups"]}
        controls = _control_points(document)
        positions = np.array([point["position"] for point in controls], float).reshape(len(controls), 3)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a Slicer markups file in one coordinate system.") from None
    if units != "mm" or any(markup.get("type") in ("ROI", "Plane") for markup in document["markups"]):
        raise InputError(f"{path} holds a box, a plane or other units than mm. Only points can be moved.")
    rows = [
        [str(p.get("label", "")), *map(str, p["position"]), str(p.get("description", ""))] for p in controls
    ]
    placed = list(range(len(rows)))
    places = [f"point {index + 1}" for index in placed]
    header, axes = ["label", "x", "y", "z", "description"], [1, 2, 3][:ndim]
    return Points(header, rows, axes, placed, places, positions[:, :ndim], system, "json", text)


def _control_points(document: Any) -> list[dict[str, Any]]:
    points = (point for markup in document["markups"] for point in markup.get("controlPoints", []))
    return [point for point in points if point.get("positionStatus", "defined") == "defined"]


def _as_json(points: Points, moved_mm: list[list[float]]) -> str:
    document = json.loads(points.form)
    for point, position in zip(_control_points(document), moved_mm, strict=True):
        point["position"][: len(position)] = position
    return json.dumps(document, indent=4) + "\n"
