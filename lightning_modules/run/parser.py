"""The options of `clinmorph train`, and the recipe that a bundle keeps of them. Internal."""

import json
import re
from argparse import ArgumentError
from collections.abc import Sequence
from typing import Any

import yaml
from jsonargparse import set_loader
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from clinmorph.errors import InputError
from lightning_modules.base import BundleModule
from lightning_modules.data import CohortDataModule
from lightning_modules.run.configs import load_config
from lightning_modules.run.privacy import without_absolute_paths, without_paths
from lightning_modules.run.quiet import quiet

_TRAINER_DEFAULTS = {
    "devices": 1,
    "max_epochs": -1,
    "check_val_every_n_epoch": None,
    "val_check_interval": 250,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_model_summary": False,
}
# What a recipe keeps of the trainer's settings. The rest belong to one machine or one run.
_RECIPE_TRAINER_KEYS = (
    "max_steps",
    "precision",
    "val_check_interval",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "accumulate_grad_batches",
)

# The parser reads each file from within its folder.
set_loader("recipe", lambda text: load_config(text), (yaml.YAMLError,))


class Parser(LightningCLI):
    """LightningCLI with our options. It builds the classes, runs nothing, and fails in one line."""

    model: BundleModule
    datamodule: CohortDataModule

    def __init__(self, arguments: Sequence[str], private_cohort: bool = False) -> None:
        self.private_cohort = private_cohort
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
                    args=list(arguments),
                    run=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                )
        except InputError:
            raise
        except (ArgumentError, MisconfigurationException, TypeError, ValueError) as error:
            files = [one.removeprefix("--config=") for one in arguments if one.endswith((".yaml", ".yml"))]
            source = f" (in {', '.join(files)})" if files else ""
            raise InputError(f"The config cannot be used: {_cause(error)}{source}") from error

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        def add(*names: str, kind: Any, default: Any = None, text: str) -> None:
            parser.add_argument(*names, type=kind, default=default, help=text)

        add("-o", "--output", kind=str, default="runs/bundle", text="The bundle's folder. Logs go into it.")
        add("--devices", kind=int | None, text="GPUs, or CPU processes: short for --trainer.devices.")
        add("--weights", kind=str | None, text="A bundle or a checkpoint whose weights start the training.")
        add("--checkpoint_steps", kind=int, default=100, text="Steps between checkpoints.")
        add("--stop_step", kind=int | None, text="Pause at this step of the schedule, and write the bundle.")
        add("--upload_pictures", kind=bool, default=False, text="Send overlays of held-out scans to W&B.")
        add("--prepare_only", kind=bool, default=False, text="Fill the cache of samples, and stop.")
        add(
            "--card",
            kind=dict[str, str | list[str] | dict[str, str]],
            default={},
            text="Parts of the model card.",
        )

    def _recipe(self) -> dict[str, Any]:
        """The config as plain values, without what belongs to this machine or may name a patient."""
        config = json.loads(self.parser.dump(self.config, format="json", skip_unset=False))
        recipe = {name: config[name] for name in ("seed_everything", "model", "data", "card")}
        trainer = config["trainer"]
        recipe["trainer"] = {
            key: trainer[key] for key in _RECIPE_TRAINER_KEYS if trainer.get(key) is not None
        }
        data = recipe["data"]["init_args"]
        data["cache"], data["workers"] = None, 0
        return without_paths(recipe) if self.private_cohort else without_absolute_paths(recipe)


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
