"""Take paths out of a recipe: folders and files are often named after patients. Internal."""

import os
from collections.abc import Callable
from pathlib import PureWindowsPath
from typing import Any

_PATH_KEYS = ("path", "shapes", "cache")


def without_paths(recipe: dict[str, Any]) -> dict[str, Any]:
    """For what is uploaded, and for a bundle made from a user's own scans."""
    return _replaced(
        recipe, lambda key, text: key in _PATH_KEYS or _is_absolute(text) or _leads_somewhere(text)
    )


def without_absolute_paths(recipe: dict[str, Any]) -> dict[str, Any]:
    return _replaced(recipe, lambda key, text: _is_absolute(text))


def _replaced(recipe: dict[str, Any], is_private: Callable[[str, str], bool]) -> dict[str, Any]:
    def visit(node: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(node, dict):
            return {key: visit(value, (*keys, key)) for key, value in node.items()}
        if isinstance(node, list):
            return [visit(value, keys) for value in node]
        if isinstance(node, str) and is_private(keys[-1], node):
            return "COHORT" if keys[-2:] == ("cohorts", "path") else "PATH"
        return node

    return {
        part: visit(node, (part,)) if part in ("model", "data") else node for part, node in recipe.items()
    }


def _is_absolute(text: str) -> bool:
    """On any system, since a recipe may have been written on another."""
    return text.startswith("~") or bool(PureWindowsPath(text).root)


def _leads_somewhere(text: str) -> bool:
    """A user's own transform may call its folder anything."""
    return len(PureWindowsPath(text).parts) > 1 and os.path.exists(text)
