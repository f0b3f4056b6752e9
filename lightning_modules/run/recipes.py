"""The recipe stored in a bundle, which may come from anywhere."""

import json
import os
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import yaml

from clinmorph.errors import InputError
from clinmorph.zoo.catalogue import INFERENCE, RECIPE, read_json
from data_prep.training.chain import plain_transforms
from lightning_modules.base import BundleModule
from lightning_modules.data import CohortDataModule
from lightning_modules.run.migration import current_recipe

_OUR_PACKAGES = ("lightning_modules.", "data_prep.", "clinmorph.networks.")
# What a recipe keeps of the trainer's settings. The rest belong to one machine or one run.
TRAINER_KEYS = (
    "max_steps",
    "precision",
    "val_check_interval",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "accumulate_grad_batches",
)


def stored_card(folder: Path) -> dict[str, Any]:
    card = _read(folder).get("card")
    return card if isinstance(card, dict) else {}


def bundle_config(
    folder: Path, cohort: str | os.PathLike[str], finetune_steps: int | None = None
) -> dict[str, Any]:
    """A bundle's recipe, set to train its own network on `cohort`, or to fine-tune it for so many steps."""
    recipe = _read(folder)
    try:
        model, data = (
            {**recipe[part], "init_args": {**recipe[part]["init_args"]}} for part in ("model", "data")
        )
        trainer = {key: value for key, value in recipe.get("trainer", {}).items() if key in TRAINER_KEYS}
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / RECIPE} is not a recipe of `clinmorph train`: {error}") from error
    arguments = dict(read_json(folder / INFERENCE)["network_def"])
    model["init_args"]["network"] = {"class_path": arguments.pop("_target_"), "init_args": arguments}
    refuse_foreign_code([model, data, trainer], folder / RECIPE)
    module, data_class = our_class(model, BundleModule, folder), our_class(data, CohortDataModule, folder)
    if finetune_steps is None:
        arguments = data_class.for_cohort(data["init_args"], os.fspath(cohort))
    else:
        arguments = data_class.for_finetuning(data["init_args"], os.fspath(cohort), finetune_steps)
        for name, weight in module.finetune_weights.items():
            model["init_args"][name] = max(model["init_args"].get(name) or 0, weight)
    data["init_args"] = {**arguments, "cache": None, "workers": None}
    return {"model": model, "data": data, "trainer": trainer}


def refuse_foreign_code(node: Any, source: Path) -> None:
    """LightningCLI builds whatever class a config names, so a stored recipe may name only ours."""
    if isinstance(node, dict):
        if not str(node.get("class_path", _OUR_PACKAGES[0])).startswith(_OUR_PACKAGES):
            raise InputError(
                f"{source} names {node['class_path']!r}, which is not one of clinmorph's classes."
            )
        if "_target_" in node and str(node["_target_"]) not in plain_transforms():
            raise InputError(
                f"{source} names {node['_target_']!r}, which is neither one of clinmorph's transforms nor a "
                "plain one of MONAI's."
            )
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        refuse_foreign_code(child, source)


def our_class(node: dict[str, Any], base: type, folder: Path) -> Any:
    try:
        found = resolve_name(str(node.get("class_path")))
    except (ImportError, AttributeError, ValueError):
        found = None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(
            f"{folder / RECIPE} names {node.get('class_path')!r}, which is not a {base.__name__}."
        )
    return found


def _read(folder: Path) -> dict[str, Any]:
    try:
        return dict(current_recipe(json.loads(json.dumps(yaml.safe_load((folder / RECIPE).read_bytes())))))
    except (OSError, ValueError, yaml.YAMLError, TypeError, RecursionError) as error:
        raise InputError(f"{folder / RECIPE} is not a recipe of `clinmorph train`: {error}") from error
