"""Find a bundle by name or folder, and read its metadata."""

import json
import os
import re
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.zoo.migration import completed_settings
from clinmorph.zoo.models import MODELS

FORMAT_VERSION = 3
OWN_ATLAS = "atlas_sha256"  # among the settings of a bundle that was trained with --atlas, since version 3
METADATA = "configs/metadata.json"
INFERENCE = "configs/inference.json"
TRAIN = "configs/train.json"
RECIPE = "configs/recipe.yaml"
WEIGHTS = "models/model.pt"
ONNX = "models/model.onnx"
CARD = "docs/README.md"
DATA_TERMS = "docs/data_license.txt"
BUNDLE_FILES = ("LICENSE", METADATA, INFERENCE, TRAIN, RECIPE, WEIGHTS, CARD, DATA_TERMS)

BundleSource = str | os.PathLike[str]

_PACKAGE = Path(__file__).resolve().parents[1]
SHIPPED_FOLDER = _PACKAGE / "bundles" if (_PACKAGE / "bundles").is_dir() else _PACKAGE.parent / "bundles"


def files_of(folder: Path) -> tuple[str, ...]:
    """A bundle's own files: those that it must have, and its ONNX file if there is one."""
    return BUNDLE_FILES + (ONNX,) * (folder / ONNX).is_file()


def is_bundle_name(text: str) -> bool:
    return re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}", text) is not None


def as_bundle_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9._-]+", "_", text).lstrip("._-")[:100] or "bundle"


def download_folder() -> Path:
    """Where downloaded bundles are installed: $CLINMORPH_BUNDLES, or else in the user's cache."""
    # Path.home() would raise for a container's user with no account.
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.environ.get("CLINMORPH_BUNDLES") or cache / "clinmorph" / "bundles")


def installed_bundles() -> dict[str, Path]:
    """Shipped bundles, then downloaded ones, by name."""
    found: dict[str, Path] = {}
    for folder in (SHIPPED_FOLDER, download_folder()):
        for metadata in sorted(folder.glob(f"*/{METADATA}")):
            if is_bundle_name(metadata.parents[1].name):
                found.setdefault(metadata.parents[1].name, metadata.parents[1])
    return found


def find_bundle(bundle: BundleSource) -> Path:
    """The folder of a bundle: a shipped one's name, else a folder, else a downloaded one's name.

    A shipped name wins, so that a stray folder cannot change a default. `./sparsevm` means the folder.
    """
    is_name = isinstance(bundle, str) and is_bundle_name(bundle)
    places = [SHIPPED_FOLDER, Path(), download_folder()] if is_name else [Path()]
    for place in places:
        if (place / bundle / METADATA).is_file():
            return (place / bundle).resolve()
    if Path(bundle).is_dir():
        raise InputError(f"{bundle} is not a bundle: it has no {METADATA}.")
    if Path(bundle).is_file():
        raise InputError(
            f"{bundle} is a file, but a bundle is a folder. `clinmorph bundle export` makes one from a "
            "checkpoint, and `clinmorph bundle download` installs a zip."
        )
    names = ", ".join(installed_bundles()) or "none"
    raise InputError(f"{bundle} is neither a folder nor an installed bundle. Installed: {names}.")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object.")
    return content


def read_metadata(bundle: BundleSource) -> dict[str, Any]:
    """A bundle's MONAI metadata. Its `clinmorph` entry holds `model`, `method` and the model's `settings`."""
    path = find_bundle(bundle) / METADATA
    metadata = read_json(path)
    ours = metadata.get("clinmorph")
    if not isinstance(ours, dict) or not isinstance(ours.get("format_version"), int):
        raise InputError(f"{path} is not of a clinmorph bundle: it has no clinmorph.format_version.")
    if ours["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} has bundle format {ours['format_version']}, which needs a newer clinmorph.")
    model = MODELS.get(str(ours.get("model")))
    if model is None:
        raise InputError(f"{path} names the model {ours.get('model')!r}. Known: {', '.join(MODELS)}.")
    if ours.get("method") != model.method:
        raise InputError(
            f"{path} names the method {ours.get('method')!r}, but its model is for {model.method}."
        )
    if not isinstance(ours.get("settings"), dict):
        raise InputError(f"{path} has no clinmorph.settings.")
    try:
        ours["settings"] = completed_settings(metadata)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} does not describe its network's output: {error!r}.") from error
    return metadata


def bundle_method(bundle: BundleSource, method: str | None = None) -> str:
    """The method that uses a bundle. If the user named a `method`, a bundle for another is refused."""
    suited: str = read_metadata(bundle)["clinmorph"]["method"]
    if method not in (None, suited):
        raise InputError(f"The bundle {bundle} is for --method {suited}, not for --method {method}.")
    return suited
