"""The options of `clinmorph train`, and the recipe that a bundle keeps of them."""

import json
import re
from argparse import ArgumentError, ArgumentParser
from collections.abc import Sequence
from pkgutil import resolve_name
from typing import Any

import yaml
from jsonargparse import set_loader
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from clinmorph.errors import InputError
from lightning_modules.base import BundleModule
from lightning_modules.data import CohortDataModule
from lightning_modules.run.card import ABOUT_DATA, check_card
from lightning_modules.run.configs import find_config, load_config, read_config, recipe_names
from lightning_modules.run.privacy import without_paths
from lightning_modules.run.quiet import quiet
from lightning_modules.run.recipes import TRAINER_KEYS

_TRAINER_DEFAULTS = {
    "devices": 1,
    "max_epochs": -1,
    "check_val_every_n_epoch": None,
    "val_check_interval": 250,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
}

# The parser reads each file from within its folder.
set_loader("recipe", lambda text: load_config(text), (yaml.YAMLError,))


class Parser(LightningCLI):
    """LightningCLI with our options. It builds the classes, runs nothing, and fails in one line."""

    model: BundleModule
    datamodule: CohortDataModule

    def __init__(self, arguments: Sequence[str]) -> None:
        try:
            with quiet():
                super().__init__(
                    BundleModule,
                    CohortDataModule,
                    subclass_mode_model=True,
                    subclass_mode_data=True,
                    save_config_callback=None,
                    trainer_defaults=dict(_TRAINER_DEFAULTS),
                    seed_everything_default=0,
                    parser_kwargs={
                        "prog": "clinmorph train",
                        "exit_on_error": False,
                        "parser_mode": "recipe",
                    },
                    args=_expanded(arguments),
                    run=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                )
        except InputError:
            raise
        except (ArgumentError, MisconfigurationException, TypeError, ValueError, yaml.YAMLError) as error:
            if str(error).endswith("required: data, model"):
                raise InputError("Give a recipe: clinmorph train sparsevm -o OUT.") from error
            files = [one.removeprefix("--config=") for one in arguments if one.endswith((".yaml", ".yml"))]
            source = f" (in {', '.join(files)})" if files else ""
            raise InputError(f"The config cannot be used: {_cause(error)}{source}") from error

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        def add(*names: str, kind: Any, default: Any = None, text: str) -> None:
            parser.add_argument(*names, type=kind, default=default, help=text)

        add("-o", "--output", kind=str, default="runs/bundle", text="The bundle's folder. Logs go into it.")
        parser.add_argument("--overwrite", action="store_true", help="Replace files that are in the way.")
        add("--devices", kind=int | None, text="GPUs, or CPU processes: short for --trainer.devices.")
        add("--weights", kind=str | None, text="A bundle or a checkpoint whose weights start the training.")
        add("--atlas", kind=str | None, text="Train to this folder of `clinmorph atlas build`.")
        add("--checkpoint_steps", kind=int | None, text="Steps between checkpoints. The default is by time.")
        add("--stop_step", kind=int | None, text="Pause at this step of the schedule, and write the bundle.")
        add("--upload_pictures", kind=bool, default=False, text="Send overlays of held-out scans to W&B.")
        add("--prepare_only", kind=bool, default=False, text="Fill the cache of samples, and stop.")
        add(
            "--card",
            kind=dict[str, str | list[str] | dict[str, str]],
            default={},
            text="Parts of the model card.",
        )

    def before_instantiate_classes(self) -> None:
        config = self.config
        if config.trainer.max_steps < 1 or (
            config.checkpoint_steps is not None and config.checkpoint_steps < 1
        ):
            raise InputError(
                "trainer.max_steps and checkpoint_steps must be positive: training counts steps."
            )
        if config.stop_step is not None and not 0 < config.stop_step <= config.trainer.max_steps:
            raise InputError(f"stop_step is from 1 to {config.trainer.max_steps}, not {config.stop_step}.")
        check_card(config.card)
        self.recipe = self._recipe()

    def _recipe(self) -> dict[str, Any]:
        """The config as plain values, without what belongs to this machine or may name a patient."""
        config = json.loads(self.parser.dump(self.config, format="json", skip_unset=False))
        recipe = {name: config[name] for name in ("seed_everything", "model", "data", "card")}
        trainer = config["trainer"]
        recipe["trainer"] = {key: trainer[key] for key in TRAINER_KEYS if trainer.get(key) is not None}
        data = recipe["data"]["init_args"]
        data["cache"], data["workers"] = None, None
        return without_paths(recipe)


def _expanded(arguments: Sequence[str]) -> list[str]:
    """LightningCLI's arguments for ours, which may name shipped configs and give a `--cohort`."""
    words = list(arguments)
    if words and not words[0].startswith("-"):
        if find_config(words[0]) is None:
            raise InputError(
                f"{words[0]} is neither a file nor a recipe. There are {', '.join(recipe_names())}."
            )
        words.insert(0, "--config")
    words = [
        part for word in words for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    parser = ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--cohort")
    ours, words = parser.parse_known_args(words)
    places = [place + 1 for place, word in enumerate(words[:-1]) if word in ("--config", "-c")]
    for place in places:
        words[place] = str(find_config(words[place]) or words[place])
    if ours.cohort is not None:
        if not places or (path := find_config(words[places[0]])) is None:
            raise InputError("--cohort needs a recipe: clinmorph train sparsevm --cohort COHORT -o OUT.")
        recipe = _for_cohort(read_config(path), ours.cohort)
        words[places[0]] = json.dumps(recipe)
        words.append(f"--data.cohorts={json.dumps(recipe['data']['init_args']['cohorts'])}")
    return words


def _for_cohort(recipe: Any, cohort: str) -> dict[str, Any]:
    """The user's scans are cached in the output folder, and the card says nothing of the recipe's data."""
    try:
        data = recipe["data"]
        data["init_args"] = resolve_name(data["class_path"]).for_cohort(data.get("init_args", {}), cohort)
    except (AttributeError, ImportError, LookupError, TypeError) as error:
        raise InputError(f"--cohort needs a first config with a data.class_path: {error}") from error
    data["init_args"]["cache"] = None
    card = {key: text for key, text in recipe.get("card", {}).items() if key not in (*ABOUT_DATA, "version")}
    return {**recipe, "card": card}


def _cause(error: BaseException) -> str:
    """One line from the parser's nested account."""
    inner: BaseException | None = error
    while inner is not None:
        if isinstance(inner, InputError):
            return str(inner)
        inner = inner.__cause__
    lines = [line.strip(" -") for line in str(error).splitlines() if line.strip()]
    unknown = [
        line for line in lines if re.search("not accepted|not expected|[Uu]nrecognized|not accept", line)
    ]
    return unknown[-1] if unknown else " ".join(lines)[:400]
