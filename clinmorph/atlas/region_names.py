"""The table of names beside a label image, as BIDS, FreeSurfer and FSL each write it."""

import re
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

from clinmorph.errors import InputError
from clinmorph.io.tables import read_table
from clinmorph.io.text import read_text

_SUFFIXES = (".tsv", ".csv", ".txt", ".xml")  # in order of preference
_ID_COLUMNS = dict.fromkeys(("id", "label_id", "roi_label", "value", "number"), "index")
_NAME_COLUMNS = dict.fromkeys(("label_name", "roi_name", "region", "structure"), "name")
_NAME_WORDS = (*_NAME_COLUMNS, "name", "label")
_LINE = re.compile(r'"?(\d+)(?:\.0*)?"?(?: *([,;|])|\s)\s*(.*?)[\s,;|]*')  # an id, a delimiter, the rest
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
    for label, name in pairs:
        if names.setdefault(label, name) != name:
            raise InputError(f"{path} calls label {label} both {names[label]!r} and {name!r}.")
    if not names:
        raise InputError(f"{path} names no region.")
    return names


def _text_pairs(path: Path) -> list[tuple[int, str]]:
    numbered = enumerate((line.strip() for line in read_text(path).splitlines()), 1)
    lines = {number: line for number, line in numbered if line.strip(",;|") and not line.startswith("#")}
    first = next(iter(lines), 0)
    header = lines.get(first, "").lower().split()
    if len(header) == 2 and header[0] in (*_ID_COLUMNS, "index", "label") and header[1] in _NAME_WORDS:
        del lines[first]  # the names below it may hold spaces too
    elif len(lines) > 1 and not _LINE.fullmatch(lines[first]):
        return _table_pairs(path)
    matches = []
    for number, line in lines.items():
        if not (match := _LINE.fullmatch(line)):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not a label's number and then its name."
            )
        matches.append(match)
    names = _without_colours([match[3] for match in matches], matches[0][2] if matches else None)
    return [(int(match[1]), _unquoted(name)) for match, name in zip(matches, names, strict=True)]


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
    except InputError:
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
        offset = (
            root.findtext("header/type", "").strip().lower().startswith("probab")
        )  # FSL spells it two ways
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
