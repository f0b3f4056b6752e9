"""Take paths out of a recipe: folders and files are often named after patients."""

import os
from pathlib import PureWindowsPath
from typing import Any

from data_prep.training.sources import is_public

PATH = "PATH"
_PATH_KEYS = ("path", "shapes", "cache")


def without_paths(recipe: dict[str, Any], keep_public: bool = True) -> dict[str, Any]:
    """`COHORT` and `PATH` take their place. A public set's name is no path."""

    def visit(node: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(node, dict):
            return {key: visit(value, (*keys, key)) for key, value in node.items()}
        if isinstance(node, list):
            return [visit(value, keys) for value in node]
        if isinstance(node, str) and (not keep_public if is_public(node) else _is_path(keys[-1], node)):
            return "COHORT" if keys[-2:] == ("cohorts", "path") else PATH
        return node

    return {
        part: visit(node, (part,)) if part in ("model", "data") else node for part, node in recipe.items()
    }


def _is_path(key: str, text: str) -> bool:
    """Of any system, since a recipe may come from another. A user's transform may use any key."""
    path = PureWindowsPath(text)
    is_absolute = text.startswith("~") or bool(path.root)
    return key in _PATH_KEYS or is_absolute or (len(path.parts) > 1 and os.path.exists(text))
