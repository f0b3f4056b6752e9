"""The public data sets that recipes and benchmarks use: their terms, and where they lie on this machine."""

import os
import tomllib
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError

SETS: dict[str, dict[str, Any]] = tomllib.loads(Path(__file__).with_name("sets.toml").read_text("utf-8"))
UNFINISHED = ".unfinished"  # lies in a set's folder until all its files are there


def notice(name: str) -> str:
    return f"{name}: {SETS[name]['content']}\nTerms: {SETS[name]['terms']}"


def data_folder() -> Path:
    return Path(os.environ.get("CLINMORPH_DATA") or "data").expanduser()


def set_of(path: str) -> str:
    """The set that a path within the data folder belongs to: `ms-lesions` for `ms-lesions/shapes`."""
    if names := [name for name in SETS if Path(path).is_relative_to(name)]:
        return max(names, key=len)
    raise InputError(f"{path} is not a public data set. There are {', '.join(SETS)}.")


def set_folder(name: str) -> Path:
    """Where a set, or a folder within one, lies. If it is missing, the error says how to fetch it."""
    folder, whole_set = (data_folder() / name).absolute(), set_of(name)
    if (
        not any(path.is_file() for path in folder.glob("*"))
        or (data_folder() / whole_set / UNFINISHED).exists()
    ):
        raise InputError(
            f"{folder} is missing or not whole. Run `clinmorph data fetch {whole_set}`, "
            "or set CLINMORPH_DATA to the folder that holds the sets."
        )
    return folder
