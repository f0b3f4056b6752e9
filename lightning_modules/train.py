"""The training entry point: a LightningCLI config in, a bundle out."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from clinmorph.atlas import load_atlas
from clinmorph.errors import InputError, RegistrationError
from clinmorph.plan import require_link
from clinmorph.runtime.input_warnings import warn_user
from clinmorph.zoo import Model, find_bundle, load_network
from clinmorph.zoo.catalogue import OWN_ATLAS, WEIGHTS
from clinmorph.zoo.loading import set_weights
from lightning_modules.base import Measures, mean_measures
from lightning_modules.export import (
    FORMAT_VERSION,
    export_checkpoint,
    network_of,
    network_weights,
    read_checkpoint,
)
from lightning_modules.run import devices, tracking
from lightning_modules.run.card import true_card
from lightning_modules.run.checkpoints import LastCheckpoint, OwnedCheckpointIO
from lightning_modules.run.configs import recipe_names
from lightning_modules.run.folder import RunFolder
from lightning_modules.run.parser import Parser
from lightning_modules.run.quiet import QuietRanks, quiet
from lightning_modules.run.recipes import stored_card

__all__ = ["train"]


def train(arguments: Sequence[str], *, callbacks: Sequence[Callback] = ()) -> Path:
    """Run `clinmorph train` with these arguments, and return the bundle's folder."""
    run = Run(arguments, callbacks)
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
    """A checked config with its model, data and trainer. Nothing is written until `prepare` or `fit`.

    Args:
        work_files: what the caller will write into the `training` folder.
    """

    def __init__(
        self, arguments: Sequence[str], callbacks: Sequence[Callback] = (), work_files: Sequence[str] = ()
    ) -> None:
        self._own_callbacks, self._label = callbacks, dict[str, Any](format_version=FORMAT_VERSION)
        super().__init__(arguments)
        self.plan.check(self.trainer)
        self.model.check_data(self.datamodule)
        self._label.update(model=self.model.kind, recipe=self.recipe)
        network_of(self._label, "The config")  # now, not after hours: a bundle must be able to hold it
        atlas_hash = self._use_atlas()
        start_hash, start_card = self._load_starting_weights()
        self._label.update(
            identity={
                "data": self.datamodule.identity(),
                "starting weights": start_hash,
                "atlas": atlas_hash,
            },
            input_shape=list(self.model.input_shape),
            settings=self.model.settings() | ({OWN_ATLAS: atlas_hash} if atlas_hash else {}),
        )
        self.last_step = self.config.stop_step or self.trainer.max_steps
        self.first_step = self.folder.resumed_step(self._label, self.datamodule, self.last_step)
        self.folder.check(work_files, resumes=self.first_step > 0)
        self.recipe["card"] = true_card(self.recipe["card"], self.datamodule, start_card)

    def before_instantiate_classes(self) -> None:
        super().before_instantiate_classes()
        config = self.config
        self.output = Path(config.output)
        if os.environ.get("WANDB_SWEEP_ID"):  # the runs of a sweep share one config
            self.output /= os.environ.get("WANDB_RUN_ID", "")
        inputs = [] if config.weights is None else [_weights_file(config.weights)]
        self.folder = RunFolder(self.output, config.overwrite, inputs)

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
        data.cache = data.cache or str(self.folder.work.folder / "cache")
        for logger in _listed(config.trainer.logger):
            if getattr(logger, "class_path", "").endswith("WandbLogger"):
                tracking.configure_wandb(logger, self.folder.work.folder)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config, given, work = self.config, self.config_init.trainer, self.folder.work
        if self.datamodule.workers is None:
            self.datamodule.workers = self.plan.loader_workers
        callbacks = [
            *_listed(given.callbacks),
            *self._own_callbacks,
            LastCheckpoint(self.folder.checkpoint, self._label, config.checkpoint_steps, config.stop_step),
            tracking.Validation(work, config.upload_pictures),
            LearningRateMonitor("step"),
            devices.KeepFreedMemory(),
            devices.LeaveCoresToWorkers(self.datamodule.workers),
            QuietRanks(),
            *([] if config.trainer.enable_progress_bar is False else [tracking.StepBar()]),
        ]
        return super().instantiate_trainer(
            callbacks=callbacks,
            logger=[CSVLogger(work.folder, "logs"), *_listed(given.logger)],
            plugins=[*_listed(given.plugins), *self.plan.plugins, OwnedCheckpointIO(work)],
            enable_checkpointing=any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
            # Not `work` itself: under SLURM, Lightning would start from any hpc_ckpt_N.ckpt left there.
            default_root_dir=work.folder / "logs",
        )

    def prepare(self) -> None:
        """Check the cohorts and fill the cache, before the processes meet."""
        if not self.datamodule.cases(training=False):
            self.trainer.limit_val_batches = 0
        # One rank fills the cache. The others wait here, not in their process group, which would time out.
        is_shared = devices.is_launched_externally()
        with FileLock(self.datamodule.cache_folder / ".lock") if is_shared else nullcontext():
            self.datamodule.prepare_data()

    def fit(self) -> None:
        """Train, from the last checkpoint if the output folder has one."""
        self.prepare()
        checkpoint = self.folder.checkpoint
        if self.trainer.is_global_zero:
            self.folder.claim()
            if self.first_step:
                print(f"Resuming from step {self.first_step} of {self.trainer.max_steps}, in {checkpoint}.")
        if self.first_step < self.last_step:
            with quiet():
                for logger in self.trainer.loggers[1:]:
                    logger.log_hyperparams({key: part for key, part in self.recipe.items() if key != "card"})
                resume = checkpoint if self.first_step else None
                try:
                    self.trainer.fit(
                        self.model, datamodule=self.datamodule, ckpt_path=resume, weights_only=True
                    )
                except SIGTERMException as error:  # left alone, it would exit with status 0
                    raise RegistrationError("Training was stopped. The same command resumes it.") from error
        if self.trainer.is_global_zero:
            set_weights(self.model.network, network_weights(read_checkpoint(checkpoint)), checkpoint)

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
        """Of the weights that the model now holds, and the config's card, which may be the newer."""
        weights, overwrite = self.model.network.state_dict(), self.config.overwrite
        export_checkpoint(self.folder.checkpoint, self.output, self.recipe["card"] | card, weights, overwrite)
        tracking.finish_wandb(self.trainer, self.output, self.model.kind)

    def _use_atlas(self) -> str | None:
        """Its hash, if the model trains to another than the shipped one."""
        if self.config.atlas is None:
            return None
        atlas = load_atlas(self.config.atlas)
        require_link("Training", atlas)
        if atlas.link is None:
            return None
        if not self.model.use_atlas(atlas):
            warn_user(f"A {self.model.kind} network needs no --atlas: its bundle serves every one.")
            return None
        self.datamodule.own_atlas = atlas
        return atlas.sha256

    def _load_starting_weights(self) -> tuple[str | None, dict[str, Any] | None]:
        """Their hash, if they are a bundle's, and their card."""
        start = self.config.weights
        if start is None:
            return None, None
        if os.path.isfile(start):
            content = read_checkpoint(Path(start))
            set_weights(self.model.network, network_weights(content), start)
            return None, content["clinmorph"]["recipe"].get("card", {})
        if self.config.atlas is None:  # a forgotten option must not undo its training
            Model.load(start).atlas_for(load_atlas())
        network, metadata, sha256 = load_network(start)
        set_weights(self.model.network, network.state_dict(), start)
        return sha256, stored_card(find_bundle(start)) | {"data": metadata["clinmorph"].get("data", [])}


def _weights_file(start: str) -> Path:
    name = Path(start).name
    if name != start and name in recipe_names() and not os.path.exists(start):
        raise InputError(
            f"The starting weights, {start}, are missing. Run `clinmorph train {name}`, or give --weights."
        )
    return Path(start) if os.path.isfile(start) else find_bundle(start) / WEIGHTS


def _listed(setting: Any) -> list[Any]:
    """The trainer takes one, a list, or a flag for its default."""
    return setting if isinstance(setting, list) else [] if setting in (None, True, False) else [setting]
