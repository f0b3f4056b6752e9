"""A result folder: its files, and its manifest."""

import json
from pathlib import Path
from typing import Any

from clinmorph.atlas.model import LINK_FILE
from clinmorph.errors import InputError
from clinmorph.io.earlier_outputs import FIRST_RESULT_FILES as FILES

FORMAT_VERSION = 2
RESULT = "result.json"
REGIONS = "regions.csv"
BRAIN_MASK = "brain_mask.nii.gz"
RECORD = "made_from.json"  # in a cohort
NEIGHBOURS = "neighbours.js"  # beside a cohort's results, whose reports read their order from it
# A result holds a copy of any target that does not ship, since its path may name a patient.
TARGET_FILES = {
    "image": "registered_to.nii.gz",
    "labels": "registered_to_labels.nii.gz",
    "tissues": "registered_to_tissues.nii.gz",
    "link": LINK_FILE,
}


def files_in(folder: Path) -> list[str]:
    """The names that belong to the result in a folder. Any other file is the user's."""
    return read_result(folder).get("files", []) if is_result(folder) else []


def is_result(folder: Path) -> bool:
    """Other programs write a result.json too."""
    try:
        return {"format_version", "atlas"} <= json.loads((folder / RESULT).read_bytes()).keys()
    except (OSError, ValueError, AttributeError):
        return False


def read_result(folder: Path) -> dict[str, Any]:
    """A finished folder's result.json in today's format, with the whole paths of the target's files."""
    try:
        result: dict[str, Any] = json.loads((folder / RESULT).read_bytes())
        version = result["format_version"]
        if version <= FORMAT_VERSION:
            result = _from_version_1(result, folder) if version == 1 else result
            paths = {role: str(folder / name) for role in TARGET_FILES if (name := result["atlas"].get(role))}
            return result | {"atlas": result["atlas"] | paths}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder} is not one scan's finished result: it has no readable {RESULT}."
        ) from error
    raise InputError(f"{folder} has result format {version}: it needs a newer clinmorph.")


def _from_version_1(result: dict[str, Any], folder: Path) -> dict[str, Any]:
    """It names its target by the user's own paths, and at first it had fewer keys."""
    atlas = {"labels": None, "tissues": None, "label_names": {}} | result["atlas"]
    image = Path(atlas["image"] or "")
    if image.name == "image.nii.gz" and atlas["labels"] == str(image.with_name("labels.nii.gz")):
        tissues = image.with_name("probabilities.nii.gz")
        atlas["tissues"] = str(tissues) if tissues.exists() else None
    added: dict[str, Any] = {"spaces": [], "parcellations": {}, "sequences": {}, "not_measured": {}}
    added["files"] = [name for name in FILES if (folder / name).exists()]
    added |= dict.fromkeys(("brain_ml", "intracranial_ml", "ventricles_ml", "contrast", "wmh"))
    return added | result | {"atlas": atlas}
