"""What is refused before training starts. Internal."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.zoo import Card
from clinmorph.zoo.catalogue import SHIPPED_FOLDER
from clinmorph.zoo.loading import build_network


def check_settings(config: Any) -> None:
    if config.trainer.max_steps < 1 or config.checkpoint_steps < 1:
        raise InputError("trainer.max_steps and checkpoint_steps must be positive: training counts steps.")
    if config.stop_step is not None and not 0 < config.stop_step <= config.trainer.max_steps:
        raise InputError(f"stop_step is from 1 to {config.trainer.max_steps}, not {config.stop_step}.")
    for key in config.card.keys() - {field.name for field in fields(Card)}:
        raise InputError(f"The config cannot be used: card.{key} is not a part of a model card.")
    Card(**{"summary": "", **config.card})


def check_output(output: Path) -> None:
    if any(path.is_file() for path in (output, *output.parents)):
        raise InputError(f"{output} is a file or lies in one, but a bundle is a folder.")
    if SHIPPED_FOLDER in output.resolve().parents:
        raise InputError(f"{output} is among the shipped bundles. Train into another folder.")


def check_network(kind: str, recipe: dict[str, Any]) -> None:
    """Now, not after hours of training: a bundle must be able to hold this network."""
    definition = recipe["model"]["init_args"]["network"]
    build_network(
        kind, {"_target_": definition["class_path"], **definition.get("init_args", {})}, "The config"
    )
