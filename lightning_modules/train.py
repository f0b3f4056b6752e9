"""The training entry point: a LightningCLI config in, a bundle out."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from clinmorph.errors import RegistrationError
from clinmorph.zoo import load_network
from clinmorph.zoo.loading import set_weights
from lightning_modules.base import Measures, mean_measures
from lightning_modules.export import LabelCheckpoints, export_checkpoint, network_weights, read_checkpoint
from lightning_modules.run import checks, devices, tracking
from lightning_modules.run.callbacks import CHECKPOINTS_KEY, Checkpoints
from lightning_modules.run.parser import Parser
from lightning_modules.run.privacy import without_paths
from lightning_modules.run.quiet import QuietRanks, quiet
from lightning_modules.run.resuming import resumed_step

__all__ = ["train"]

WORK_FOLDER = "training"


def train(arguments: Sequence[str], *, callbacks: Sequence[Callback] = ()) -> Path:
    """Run `clinmorph train` with these arguments, and return the bundle's folder."""
    run = Run(arguments, callbacks=callbacks)
    if run.config.prepare_only:
        run.prepare()
        return run.output
    run.fit()
    if run.trainer.is_global_zero:
        means = mean_measures(run.evaluate()[0])
        figures = ", ".join(f"{name} {value:.4f}" for name, value in means.items())
        run.write_bundle({"accuracy": f"On the held-out samples: {figures}."} if means else {})
        print(f"Wrote the bundle {run.output}. {figures and f'Held out: {figures}.'}")
    return run.output


class Run(Parser):
    """A checked config with its model, data and trainer. Nothing is written until `prepare` or `fit`."""

    def __init__(
        self, arguments: Sequence[str], private_cohort: bool = False, callbacks: Sequence[Callback] = ()
    ) -> None:
        self._own_callbacks = callbacks
        super().__init__(arguments, private_cohort)
        self.plan.check(self.trainer)
        self.model.check_data(self.datamodule)
        checks.check_network(self.model.kind, self.recipe)
        self.start_hash = self._load_starting_weights()
        self._label.label["identity"] = identity = {
            "data": self.datamodule.identity(),
            "starting weights": self.start_hash,
        }
        self.last_step = self.config.stop_step or self.trainer.max_steps
        self.first_step = resumed_step(self.checkpoint, self.recipe, identity, self.last_step)

    def before_instantiate_classes(self) -> None:
        config = self.config
        checks.check_settings(config)
        self.output = Path(config.output)
        if os.environ.get("WANDB_SWEEP_ID"):  # the runs of a sweep share one config
            self.output /= os.environ.get("WANDB_RUN_ID", "")
        checks.check_output(self.output)
        self.work_folder = self.output / WORK_FOLDER
        self.checkpoint = self.work_folder / "last.ckpt"
        self.recipe = self._recipe()

        if config.devices is not None:
            config.trainer.devices = config.devices
        self.plan = (
            devices.plan_without_training()
            if config.prepare_only
            else devices.fit_to_machine(vars(config.trainer))
        )
        for name, value in self.plan.changes.items():
            config.trainer[name] = value
        data = config.data.init_args
        data.cache = data.cache or str(self.work_folder / "cache")
        for logger in _listed(config.trainer.logger):
            if getattr(logger, "class_path", "").endswith("WandbLogger"):
                private, extra = tracking.prepare_wandb(self.work_folder), logger.get("dict_kwargs") or {}
                logger.dict_kwargs = {**extra, "settings": {**private, **extra.get("settings", {})}}
                if logger.init_args.save_dir == ".":
                    logger.init_args.save_dir = str(self.work_folder)
                # W&B's writer is a process that outlives a run, and keeps the folder that it started in.
                logger.init_args.save_dir = os.path.abspath(logger.init_args.save_dir)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config, given = self.config, self.config_init.trainer
        label = {
            "model": self.model.kind,
            "recipe": self.recipe,
            "input_shape": list(self.model.input_shape),
            "settings": self.model.settings(),
        }
        self._label = LabelCheckpoints(label)
        callbacks = [
            *_listed(given.callbacks),
            *self._own_callbacks,
            self._label,
            Checkpoints(self.checkpoint, config.checkpoint_steps, config.stop_step),
            tracking.Validation(self.work_folder / "pictures", config.upload_pictures),
            LearningRateMonitor("step"),
            devices.KeepFreedMemory(),
            devices.LeaveCoresToWorkers(self.datamodule.workers),
            QuietRanks(),
            *([] if config.trainer.enable_progress_bar is False else [tracking.StepBar()]),
        ]
        return super().instantiate_trainer(
            callbacks=callbacks,
            logger=[CSVLogger(self.work_folder, "logs"), *_listed(given.logger)],
            plugins=[*_listed(given.plugins), *self.plan.plugins],
            enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
            default_root_dir=self.work_folder,
        )

    def prepare(self) -> None:
        """Check the cohorts and fill the cache, before the processes meet."""
        if not self.datamodule.cases(training=False):
            self.trainer.limit_val_batches = 0
        if not devices.is_launched_externally():
            self.datamodule.prepare_data()
            return
        # One rank fills the cache. The others wait here, not in their process group, which would time out.
        self.datamodule.cache_folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.datamodule.cache_folder / ".lock"):
            self.datamodule.prepare_data()

    def fit(self) -> None:
        """Train, from the last checkpoint if the output folder has one."""
        self.prepare()
        if self.first_step and self.trainer.is_global_zero:
            print(f"Resuming from step {self.first_step} of {self.trainer.max_steps}, in {self.checkpoint}.")
        if self.first_step < self.last_step:
            shared = without_paths(self.recipe)
            with quiet():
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
                measures.append(self.model.named_measures(batch))
                if index < pictures:
                    drawn.append(self.model.picture(batch))
        self.model.cpu().train()
        return measures, drawn

    def write_bundle(self, card: dict[str, Any]) -> None:
        """Of the weights that the model now holds."""
        content = read_checkpoint(self.checkpoint)
        spent = content["callbacks"][CHECKPOINTS_KEY]
        hardware = "CPU" if self.trainer.strategy.root_device.type == "cpu" else "GPU"
        compute = (
            f"{content['global_step']} steps on {self.trainer.world_size} {hardware} device(s). The first "
            f"process spent {spent['cpu_seconds'] / 60:.1f} minutes of processor time on them."
        )
        if self.datamodule.workers:
            compute += " That includes its loader's workers."
        # The config's card, which may be newer than the checkpoint's.
        card = {**self.recipe["card"], "compute": compute, **card}
        export_checkpoint(self.checkpoint, self.output, card, self.model.network.state_dict())
        tracking.finish_wandb(self.trainer, self.output, self.model.kind)

    def _load_starting_weights(self) -> str | None:
        """The hash of a bundle's weights, if the training starts from one."""
        start, sha256 = self.config.weights, None
        if start is not None and Path(start).is_file():
            set_weights(self.model.network, network_weights(read_checkpoint(Path(start))), start)
        elif start is not None:
            network, _, sha256 = load_network(start)
            set_weights(self.model.network, network.state_dict(), start)
        return sha256


def _listed(setting: Any) -> list[Any]:
    """The trainer takes one, a list, or a flag for its default."""
    return setting if isinstance(setting, list) else [] if setting in (None, True, False) else [setting]
