"""A result folder: its files, and its manifest."""

import json
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError

FORMAT_VERSION = 1
RESULT = "result.json"
REGIONS = "regions.csv"
BRAIN_MASK = "brain_mask.nii.gz"
# Any others are listed in the folder's own result.json. The first release's has no such list.
FILES = (
    "labels.nii.gz",
    "atlas_in_scan.nii.gz",
    "scan_in_atlas.nii.gz",
    "confidence.nii.gz",
    "lesions_in_atlas.nii.gz",
    "to_atlas.nii.gz",
    "to_scan.nii.gz",
    "report.html",
    RESULT,
)


def files_in(folder: Path) -> list[str]:
    """The names that belong to the result in a folder, finished or not. Any other file is the user's."""
    try:
        listed = json.loads((folder / RESULT).read_bytes())["files"]
        plain = [name for name in listed if name == Path(name).name and not name.startswith(".")]
    except (OSError, ValueError, KeyError, TypeError):
        plain = []
    return list(dict.fromkeys([*FILES, *filter(None, plain)]))


def read_result(folder: Path) -> dict[str, Any]:
    """The content of a finished folder's result.json."""
    try:
        result: dict[str, Any] = json.loads((folder / RESULT).read_text(encoding="utf-8"))
        is_newer = result["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder} is not one scan's finished result: it has no readable {RESULT}."
        ) from error
    if is_newer:
        raise InputError(
            f"{folder} has result format {result['format_version']}: it needs a newer clinmorph."
        )
    return result
