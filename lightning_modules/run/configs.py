"""Config files: the shipped ones, and what one includes of another."""

import os
from pathlib import Path
from typing import Any

from jsonargparse import get_loader

from clinmorph.errors import InputError
from clinmorph.zoo.catalogue import SHIPPED_FOLDER
from lightning_modules.run.migration import current_recipe

CONFIGS = SHIPPED_FOLDER.with_name("configs")


def find_config(name: str) -> Path | None:
    """A file, or else a shipped config: `sparsevm` and `configs/sparsevm.yaml` need no checkout."""
    shipped = {
        spelling: path
        for path in CONFIGS.glob("*.yaml")
        for spelling in (path.stem, f"configs/{path.name}", f"./configs/{path.name}")
    }
    return Path(name) if os.path.isfile(name) else shipped.get(name)


def recipe_names() -> list[str]:
    """The shipped configs that are whole recipes."""
    models = {path.stem: read_config(path).get("model", {}) for path in sorted(CONFIGS.glob("*.yaml"))}
    return [name for name, model in models.items() if "class_path" in model]


def read_config(path: Path) -> Any:
    """The values that `--config path` gives."""
    return load_config(path.read_text(encoding="utf-8"), path.parent)


def load_config(text: str, folder: Path = Path()) -> Any:
    """YAML, laid over the file that its key `include` names: one in `folder`, or else a shipped one."""
    config = current_recipe(get_loader("yaml")(text))
    if isinstance(config, dict) and "include" in config:
        return _merged(_included(str(config.pop("include")), folder), config)
    return config


def _included(name: str, folder: Path) -> dict[str, Any]:
    for path in filter(Path.is_file, (folder / name, CONFIGS / name)):
        included = get_loader("yaml")(path.read_text(encoding="utf-8"))
        if not isinstance(included, dict) or "include" in included:
            raise InputError(f"{name} cannot be included: it must be a config that includes no other.")
        return dict(current_recipe(included))
    raise InputError(f"A config includes {name}, which is neither beside it nor among the shipped ones.")


def _merged(below: Any, above: Any) -> Any:
    if not (isinstance(below, dict) and isinstance(above, dict)):
        return above
    return below | {key: _merged(below.get(key), value) for key, value in above.items()}
