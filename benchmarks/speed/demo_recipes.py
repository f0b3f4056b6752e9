"""The shipped recipes with the shipped atlas as their only head, so that they run without any public data."""

import json
from pathlib import Path
from typing import Any

from clinmorph.atlas.model import SHIPPED_FOLDER
from clinmorph.errors import InputError
from clinmorph.io.tables import write_table
from data_prep.training.sources import is_public
from lightning_modules.data.module import LISTS
from lightning_modules.run.configs import find_config, read_config

# Each replaces the setting of that name, where a recipe's data, module or network has one.
_SMALL = {
    # Any coarser leaves maps of 2x2x2, whose bfloat16 gradients PyTorch takes from unset memory on a CPU.
    "spacing_mm": 4.0,
    "shape": [44, 52, 44],
    "voxel_mm": [4.0, 4.0, 4.0],
    "side": None,
    "width": 0.125,
    "batch_size": 1,
}


def write_heads(folder: Path) -> Path:
    """A table that lists the atlas once to train on, and once to hold out."""
    files = {name: SHIPPED_FOLDER / f"{name}.nii.gz" for name in ("image", "labels")}
    rows = [{"id": split, "split": split, **files} for split in ("train", "val")]
    write_table(folder / "heads.csv", list(rows[0]), rows)
    return folder / "heads.csv"


def demo_recipe(name: str, heads: Path, copies: int, small: bool = False) -> str:
    """The argument of `clinmorph train`. If the recipe synthesises any head, every example is synthesised."""
    if (path := find_config(name)) is None:
        raise InputError(f"{name} is neither a file nor a recipe.")
    recipe = read_config(path) | {"weights": None, "card": {}, "checkpoint_steps": None}
    data, model = recipe["data"]["init_args"], recipe["model"]["init_args"]
    synthesise = any(one.get("synthesise") or one.get("label_maps") for one in data["cohorts"])
    slices = data["cohorts"][0].get("slices", "none")
    data["cohorts"] = [{"path": str(heads), "copies": copies, "slices": slices, "synthesise": synthesise}]
    data.update({key: list(map(_without_public_data, data[key])) for key in LISTS if data.get(key)})
    if small:
        for settings in (data, model, model["network"]["init_args"]):
            settings.update({key: _SMALL[key] for key in settings.keys() & _SMALL})
    return f"--config={json.dumps(recipe)}"


def _without_public_data(step: dict[str, Any]) -> dict[str, Any]:
    return {key: None if is_public(value) else value for key, value in step.items()}
