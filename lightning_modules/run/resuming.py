"""Resume only the same training: another's checkpoint would give a wrong model in silence. Internal."""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from clinmorph.errors import InputError
from lightning_modules.export import read_checkpoint
from lightning_modules.run.privacy import without_paths

_LISTS = ("anatomy", "painting", "preparation", "transforms")


def resumed_step(checkpoint: Path, recipe: dict[str, Any], identity: dict[str, Any], last_step: int) -> int:
    """The step that `checkpoint` reached, or 0 if there is none."""
    if not checkpoint.exists():
        return 0
    content = read_checkpoint(checkpoint)
    stored = _parts(content["clinmorph"]["recipe"]) | content["clinmorph"].get("identity", {})
    for part, value in (_parts(recipe) | identity).items():
        if not _is_same(stored.get(part), value):
            raise InputError(
                f"{checkpoint} is of a training that differs in its {part}. Choose another output "
                "folder, or delete that file to start again."
            )
    step: int = content["global_step"]
    if step > last_step:
        raise InputError(f"{checkpoint} is already at step {step}. Choose another output folder.")
    return step


def _parts(recipe: dict[str, Any]) -> dict[str, Any]:
    """Without paths, since the data may have moved."""
    data = without_paths(recipe)["data"]["init_args"]
    return {"model": recipe["model"], "transforms": [data.get(name) for name in _LISTS]}


def _is_same(stored: Any, current: Any) -> bool:
    """An argument that a class has gained since `stored` was written counts as having had its default."""
    if not (isinstance(stored, dict) and isinstance(current, dict) and "class_path" in current):
        return bool(stored == current)
    if stored.get("class_path") != current["class_path"]:
        return False
    old, new = stored.get("init_args", {}), current.get("init_args", {})
    defaults = _defaults(resolve_name(current["class_path"]))
    return old.keys() <= new.keys() and all(
        _is_same(old.get(name, defaults.get(name, inspect.Parameter.empty)), new[name]) for name in new
    )


def _defaults(built: type) -> dict[str, Any]:
    """As a recipe would hold them. A subclass may pass `**kwargs` on to its bases."""
    defaults = {
        name: parameter.default
        for base in reversed(built.__mro__)
        for name, parameter in inspect.signature(base.__init__).parameters.items()  # type: ignore[misc]
        if parameter.default is not parameter.empty
    }
    return dict(json.loads(json.dumps(defaults, default=repr)))
