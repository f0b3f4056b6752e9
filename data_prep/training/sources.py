"""The public data sets in a recipe, where `data:ixi` stands for that set's folder."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.public_data import data_folder, fetch, set_folder, set_of
from clinmorph.zoo.weights import file_sha256

_PREFIX = "data:"


def is_public(value: Any) -> bool:
    return isinstance(value, str) and value.startswith(_PREFIX)


def located(value: Any) -> Any:
    """A public set's name as its path. Any other value stays."""
    return str(data_folder() / value.removeprefix(_PREFIX)) if is_public(value) else value


def require_fetched(values: Iterable[Any], along: Iterable[Any] = ()) -> None:
    """Refuse if sets that `values` name are not here. The message's command fetches those of `along` too."""
    if missing := _missing(values):
        missing = list(dict.fromkeys([*missing, *_missing(along)]))
        raise InputError(
            f"The recipe's data is not in {data_folder().absolute()}. Run `clinmorph data fetch "
            f"{' '.join(missing)}`, set CLINMORPH_DATA to the folder that holds it, or give your own scans "
            "with --cohort."
        )


def sets_of_scans(scans: Iterable[Path]) -> list[str | None]:
    """Each scan's public set, or None. They are told by content, wherever they lie."""
    files = _published_files()
    found = (files.get(file_sha256(scan)) if scan.is_file() else None for scan in scans)
    return [file and set_of(file) for file in found]


def sets_of_folders(values: Iterable[Any]) -> list[str]:
    """The sets whose folders of shapes these arguments of transforms name."""
    folders = {file.rpartition("/")[0] for file in _published_files().values() if file.count("/") > 1}
    endings = ("/".join(Path(located(value)).parts[-2:]) for value in values if isinstance(value, str))
    return [set_of(ending) for ending in endings if ending in folders]


def _missing(values: Iterable[Any]) -> list[str]:
    missing = []
    for name in (value.removeprefix(_PREFIX) for value in values if is_public(value)):
        try:
            set_folder(name)
        except InputError:
            missing.append(set_of(name))
    return missing


def _published_files() -> dict[str, str]:
    """By their SHA-256."""
    with fetch.SOURCES.open(encoding="utf-8", newline="") as table:
        return {row["sha256"]: row["file"] for row in csv.DictReader(table, delimiter="\t")}
