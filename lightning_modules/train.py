"""The training entry point: a LightningCLI config in, a bundle out."""

import copy
import json
import logging
import os
import re
import time
import warnings
from argparse import ArgumentError
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from clinmorph.errors import InputError, RegistrationError
from clinmorph.zoo import Card, load_network
from clinmorph.zoo.catalogue import SHIPPED_FOLDER
from clinmorph.zoo.loading import build_network, set_weights
from lightning_modules import devices, tracking
from lightning_modules.base import BundleModule, Measures, mean_measures
from lightning_modules.data import CohortDataModule
from lightning_modules.export import LabelCheckpoints, export_checkpoint, network_weights, read_checkpoint

__all__ = ["train"]

WORK_FOLDER = "training"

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
_EXPECTED_WARNINGS = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    ".*resuming from a checkpoint that ended",
    "Checkpoint directory .* exists and is not empty",
    ".*isinstance.treespec, LeafSpec",
    "Grad strides do not match",
)


def train(arguments: Sequence[str]) -> Path:
    """Run `clinmorph train` with these arguments, and return the bundle's folder."""
    run = Run(arguments)
    if run.config.prepare_only:
        run.datamodule.prepare_data()
        return run.output
    run.fit()
    if run.trainer.is_global_zero:
        means = mean_measures(run.evaluate()[0])
        figures = ", ".join(f"{name} {value:.4f}" for name, value in means.items())
        run.write_bundle({"accuracy": f"On the held-out samples: {figures}."} if means else {})
        print(f"Wrote the bundle {run.output}. {figures and f'Held out: {figures}.'}")
    return run.output


class Run(LightningCLI):
    """A checked config with its model, data and trainer. Nothing is written until `prepare` or `fit`."""

    model: BundleModule
    datamodule: CohortDataModule

    def __init__(self, arguments: Sequence[str], private_cohort: bool = False) -> None:
        self.private_cohort = private_cohort
        try:
            with _quiet():
                super().__init__(
                    BundleModule,
                    CohortDataModule,
                    subclass_mode_model=True,
                    subclass_mode_data=True,
                    save_config_callback=None,
                    trainer_defaults=dict(_TRAINER_DEFAULTS),
                    seed_everything_default=0,
                    parser_kwargs={"prog": "clinmorph train", "exit_on_error": False},
                    args=list(arguments),
                    run=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                )
        except InputError:
            raise
        except (ArgumentError, MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"The config cannot be used: {_cause(error)}") from error
        self.model.check_data(self.datamodule)
        self._check_network()
        self._check_checkpoint()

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
        add("--card", kind=dict[str, str | list[str]], default={}, text="Parts of the model card.")

    def before_instantiate_classes(self) -> None:
        config = self.config
        if config.trainer.max_steps < 1 or config.checkpoint_steps < 1:
            raise InputError(
                "trainer.max_steps and checkpoint_steps must be positive: training counts steps."
            )
        if config.stop_step is not None and not 0 < config.stop_step <= config.trainer.max_steps:
            raise InputError(f"stop_step is from 1 to {config.trainer.max_steps}, not {config.stop_step}.")
        for key in config.card.keys() - {field.name for field in fields(Card)}:
            raise InputError(f"The config cannot be used: card.{key} is not a part of a model card.")
        Card(**{"summary": "", **config.card})

        self.output = Path(config.output)
        if os.environ.get("WANDB_SWEEP_ID"):  # the runs of a sweep share one config
            self.output /= os.environ.get("WANDB_RUN_ID", "")
        if any(path.is_file() for path in (self.output, *self.output.parents)):
            raise InputError(f"{self.output} is a file or lies in one, but a bundle is a folder.")
        if SHIPPED_FOLDER in self.output.resolve().parents:
            raise InputError(f"{self.output} is among the shipped bundles. Train into another folder.")
        self.work_folder = self.output / WORK_FOLDER
        self.checkpoint = self.work_folder / "last.ckpt"
        self.recipe = self._recipe()

        if config.devices is not None:
            config.trainer.devices = config.devices
        for name, value in devices.fit_to_machine(vars(config.trainer)).items():
            config.trainer[name] = value
        data = config.data.init_args
        data.cache = data.cache or str(self.work_folder / "cache")
        loggers = config.trainer.logger
        for logger in loggers if isinstance(loggers, list) else [loggers]:
            if getattr(logger, "class_path", "").endswith("WandbLogger"):
                tracking.prepare_wandb(self.work_folder)
                if logger.init_args.save_dir == ".":
                    logger.init_args.save_dir = str(self.work_folder)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config, given = self.config, self.config_init.trainer.logger
        loggers = (
            [] if given is None or isinstance(given, bool) else given if isinstance(given, list) else [given]
        )
        label = {
            "model": self.model.kind,
            "recipe": self.recipe,
            "input_shape": list(self.model.input_shape),
            "settings": self.model.settings(),
        }
        self._label = LabelCheckpoints(label)
        callbacks = [
            *(self.config_init.trainer.callbacks or []),
            self._label,
            _Checkpoints(self.checkpoint, config.checkpoint_steps, config.stop_step),
            tracking.Validation(self.work_folder / "pictures", config.upload_pictures),
            LearningRateMonitor("step"),
            devices.KeepFreedMemory(),
            _QuietRanks(),
            *([] if config.trainer.enable_progress_bar is False else [tracking.StepBar()]),
        ]
        return super().instantiate_trainer(
            callbacks=callbacks,
            logger=[CSVLogger(self.work_folder, "logs"), *loggers],
            enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
            default_root_dir=self.work_folder,
        )

    def prepare(self) -> None:
        """Check the cohorts and fill the cache, before any other process starts."""
        if not self.datamodule.cases(training=False):
            self.trainer.limit_val_batches = 0
        if not devices.is_launched_externally():
            self.datamodule.prepare_data()

    def fit(self) -> None:
        """Train, from the last checkpoint if the output folder has one."""
        self.prepare()
        last_step = self.config.stop_step or self.trainer.max_steps
        if self.first_step and self.trainer.is_global_zero:
            print(f"Resuming from step {self.first_step} of {self.trainer.max_steps}, in {self.checkpoint}.")
        if self.first_step < last_step:
            shared = copy.deepcopy(self.recipe)
            for cohort in shared["data"]["init_args"]["cohorts"]:
                del cohort["path"]
            with _quiet():
                for logger in self.trainer.loggers[1:]:
                    logger.log_hyperparams({name: shared[name] for name in shared if name != "card"})
                resume = self.checkpoint if self.first_step else None
                try:
                    self.trainer.fit(
                        self.model, datamodule=self.datamodule, ckpt_path=resume, weights_only=True
                    )
                except SIGTERMException as error:  # left alone, it would exit with status 0
                    raise RegistrationError("Training was stopped. The same command resumes it.") from error
        if self.trainer.is_global_zero:
            set_weights(
                self.model.network, network_weights(read_checkpoint(self.checkpoint)), self.checkpoint
            )

    def evaluate(self, pictures: int = 0) -> tuple[list[Measures], list[np.ndarray | None]]:
        """Each held-out sample's measures, in this process and in float32, and the first pictures."""
        device, measures, drawn = self.trainer.strategy.root_device, [], []
        self.model.to(device).eval()
        with torch.no_grad():
            for index, batch in enumerate(self.datamodule.val_dataloader()):
                batch = self.model.transfer_batch_to_device(batch, device, 0)
                measures.append(self.model.measures(batch))
                if index < pictures:
                    drawn.append(self.model.picture(batch))
        self.model.cpu().train()
        return measures, drawn

    def write_bundle(self, card: dict[str, Any]) -> None:
        content = read_checkpoint(self.checkpoint)
        spent = content["callbacks"][_Checkpoints.__qualname__]
        hardware = "CPU" if self.trainer.strategy.root_device.type == "cpu" else "GPU"
        compute = (
            f"{content['global_step']} steps on {self.trainer.world_size} {hardware} device(s). The first "
            f"process spent {spent['cpu_seconds'] / 60:.1f} minutes of processor time on them."
        )
        export_checkpoint(self.checkpoint, self.output, {"compute": compute, **card})
        tracking.finish_wandb(self.trainer, self.output, self.model.kind)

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
        for cohort in data["cohorts"]:
            if self.private_cohort or Path(cohort["path"]).is_absolute():
                cohort["path"] = "COHORT"
        return recipe

    def _check_network(self) -> None:
        definition, start = self.recipe["model"]["init_args"]["network"], self.config.weights
        # Now, not after hours of training: a bundle must be able to hold this network.
        plain = {"_target_": definition["class_path"], **definition.get("init_args", {})}
        build_network(self.model.kind, plain, "The config")
        self.start_hash = None
        if start is not None and Path(start).is_file():
            set_weights(self.model.network, network_weights(read_checkpoint(Path(start))), start)
        elif start is not None:
            network, _, self.start_hash = load_network(start)
            set_weights(self.model.network, network.state_dict(), start)

    def _check_checkpoint(self) -> None:
        """Resume only the same training: another's checkpoint would give a wrong model in silence."""
        identity = {
            "model": self.recipe["model"],
            "data": self.datamodule.identity(),
            "starting weights": self.start_hash,
        }
        self._label.label["identity"] = identity
        self.first_step = 0
        if not self.checkpoint.exists():
            return
        content = read_checkpoint(self.checkpoint)
        for part, value in identity.items():
            if content["clinmorph"].get("identity", {}).get(part) != value:
                raise InputError(
                    f"{self.checkpoint} is of a training that differs in its {part}. Choose another output "
                    "folder, or delete that file to start again."
                )
        self.first_step = content["global_step"]
        if self.first_step > (self.config.stop_step or self.trainer.max_steps):
            raise InputError(
                f"{self.checkpoint} is already at step {self.first_step}. Choose another output folder."
            )


class _Checkpoints(Callback):
    """Keeps one checkpoint, replaced whole, every few steps and at the end. It counts the time spent too."""

    def __init__(self, path: Path, interval_steps: int, stop_step: int | None) -> None:
        self.path, self.interval_steps, self.stop_step = path, interval_steps, stop_step
        self.earlier_seconds, self.started, self.saved_step = 0.0, 0.0, -1

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.started, self.saved_step = time.process_time(), trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if trainer.global_step == self.stop_step:
            trainer.should_stop = True
        if trainer.global_step % self.interval_steps == 0:
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.global_step == self.saved_step:
            return
        self.saved_step, partial = trainer.global_step, self.path.with_suffix(".partial")
        trainer.save_checkpoint(partial, weights_only=False)  # every rank takes part; rank 0 writes
        if trainer.is_global_zero:
            partial.replace(self.path)

    def state_dict(self) -> dict[str, Any]:
        return {"cpu_seconds": self.earlier_seconds + time.process_time() - self.started}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.earlier_seconds = state_dict["cpu_seconds"]


class _QuietRanks(Callback):
    """A spawned process does not inherit its parent's warning filters."""

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        _ignore_expected_warnings()


def _ignore_expected_warnings() -> None:
    for message in _EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", message)


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's banners, and its warnings about choices made here on purpose."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        _ignore_expected_warnings()
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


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
