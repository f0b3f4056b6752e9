"""The table of names beside a label image, as BIDS, FreeSurfer and FSL each write it."""

import re
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

from clinmorph.errors import InputError
from clinmorph.io.tables import NoHeader, read_table
from clinmorph.io.text import read_text
from clinmorph.runtime.input_warnings import warn_user

_SUFFIXES = (".tsv", ".csv", ".txt", ".xml")  # in order of preference
_ID_COLUMNS = dict.fromkeys(("id", "label_id", "roi_label", "value", "number"), "index")
_NAME_COLUMNS = dict.fromkeys(("label_name", "roi_name", "region", "structure"), "name")
# An id, its delimiter unless that is white space, and the rest.
_LINE = re.compile(r'(?:"(\d+)"|(\d+)(?:\.0)?)(?: *([,;|])|\s)\s*(.*?)[\s,;|]*')
_SNAP_REST = re.compile(r'(?:[\d.]+\s+){6}"(.*)"')


def image_stem(path: Path) -> str:
    return re.sub(r"(\.(nii|hdr|img|mgz|mgh|nrrd|nhdr|mha|mhd|mnc|voi))?(\.gz)?$", "", path.name, flags=re.I)


def find_names(image: Path) -> Path | None:
    """The table for an image: an FSL description that lists it, or a file beside it that is named like it.

    A table's name may leave out parts of the image's, as BIDS leaves out `res-01` and Schaefer the template.
    """
    folder, stem = image.absolute().parent, image_stem(image)
    parts_of = {
        table: set(image_stem(Path(table.stem)).split("_"))
        for suffix in _SUFFIXES
        for table in sorted(folder.glob(f"*{suffix}"))
    }
    alike = [table for table, parts in parts_of.items() if parts <= set(stem.split("_"))]
    alike.sort(key=lambda table: -len(parts_of[table]))
    if alike and parts_of[alike[0]] == set(stem.split("_")):
        return alike[0]
    for description in (*sorted(folder.glob("*.xml")), *sorted(folder.parent.glob("*.xml"))):
        if _without_threshold(stem) in _images_described(description):
            return description
    for other in alike[1:]:
        if len(parts_of[other]) == len(parts_of[alike[0]]) and parts_of[other] != parts_of[alike[0]]:
            raise InputError(
                f"{alike[0]} and {other} could both name the regions of {image}. "
                f"Call the right one {stem}{other.suffix}."
            )
    return alike[0] if alike else None


def read_names(path: Path) -> dict[int, str]:
    """Each region's name, by its value in the label image."""
    pairs = _fsl_pairs(path) if path.suffix.lower() == ".xml" else _text_pairs(path)
    names: dict[int, str] = {}
    for label, typed in pairs:
        if (name := " ".join(typed.split())) and names.setdefault(label, name) != name:
            raise InputError(f"{path} calls label {label} both {names[label]!r} and {name!r}.")
    if not names:
        raise InputError(f"{path} names no region.")
    return names


def _text_pairs(path: Path) -> list[tuple[int, str]]:
    numbered = enumerate((line.strip() for line in read_text(path).splitlines()), 1)
    lines = {number: line for number, line in numbered if line.strip(",;|") and not line.startswith("#")}
    matches = {number: _LINE.fullmatch(line) for number, line in lines.items()}
    first = next((number for number, match in matches.items() if match), 0)
    above = [line for number, line in lines.items() if number < first]
    # Under a header that is parted by spaces, the names may hold spaces too.
    is_spaced = len(above) == 1 and re.fullmatch(r"\w+ +\w+", above[0])
    if (above and not is_spaced) or (len(lines) > 1 and not first):
        try:
            return _table_pairs(path)
        except NoHeader:
            if not first:
                raise
            warn_user(f"{path}: what stands above line {first} was taken for a title.")
    rows: list[re.Match[str]] = []
    for number, match in matches.items():
        if match and match[3] == (rows[0] if rows else match)[3]:
            rows.append(match)
        elif number > first:
            raise InputError(
                f"{path}, line {number}: {lines[number][:60]!r} is not a label's number and then its name."
            )
    names = _without_colours([row[4] for row in rows], rows[0][3] if rows else None)
    return [(int(row[1] or row[2]), _unquoted(name)) for row, name in zip(rows, names, strict=True)]


def _without_colours(rests: list[str], delimiter: str | None) -> list[str]:
    """Numbers after a name are its colour if they stand in columns: every row has three, or four."""
    gap = rf" *[{delimiter}] *" if delimiter else r"\s+"
    for count in (4, 3):
        matches = [re.fullmatch(rf"(.*?\S)(?:{gap}\d{{1,3}}){{{count}}}", rest) for rest in rests]
        names = [match[1] for match in matches if match]
        if len(names) == len(rests) and (delimiter or len(names) != 1 or " " not in names[0]):
            return names
    return rests


def _unquoted(name: str) -> str:
    if in_quotes := _SNAP_REST.fullmatch(name) or re.fullmatch(r'"(.*)"', name):
        return in_quotes[1].replace('""', '"')
    return name


def _table_pairs(path: Path) -> list[tuple[int, str]]:
    try:  # a column called `label` holds the ids in some tables and the names in others
        table = read_table(path, ("index", "name"), _ID_COLUMNS | _NAME_COLUMNS | {"label": "index"})
    except NoHeader:
        table = read_table(path, ("index", "name"), _ID_COLUMNS | _NAME_COLUMNS | {"label": "name"})
    ids = table.numbers("index")
    for line, label in zip(table.lines, ids, strict=True):
        if not label.is_integer():
            raise InputError(f"{path}, line {line}: the label {label:g} is not a whole number.")
    return [(int(label), row["name"]) for label, row in zip(ids, table.rows, strict=True)]


def _fsl_pairs(path: Path) -> list[tuple[int, str]]:
    """A probabilistic atlas's index counts volumes from 0, and its label image holds the index plus 1."""
    try:
        root = ElementTree.parse(path).getroot()
        # FSL spells it two ways.
        offset = root.findtext("header/type", "").strip().lower().startswith("probab")
        labels = root.iterfind("data/label")
        return [(int(label.attrib["index"]) + offset, (label.text or "").strip()) for label in labels]
    except (OSError, ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not an FSL atlas description: {error}") from error


def _images_described(path: Path) -> set[str]:
    try:
        entries = ElementTree.parse(path).iterfind("header/images/*") if path.is_file() else ()
        names = [PurePosixPath((entry.text or "").strip()).name for entry in entries]
    except (OSError, ElementTree.ParseError, LookupError, ValueError):
        return set()  # some other program's file
    return {_without_threshold(image_stem(Path(name))) for name in names}


def _without_threshold(stem: str) -> str:
    """FSL lists one of a probabilistic atlas's label images, and ships one for each of three thresholds."""
    return re.sub(r"-thr\d+", "", stem)
