"""Logs, pictures and Weights & Biases."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import WandbLogger
from PIL import Image

from clinmorph.errors import InputError
from clinmorph.io.ownership import Output
from clinmorph.zoo.catalogue import files_of

_PICTURES = 2


class StepBar(RichProgressBar):
    """Lightning's bar without epochs, which an endless stream does not have."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps * self.trainer.accumulate_grad_batches

    def _get_train_description(self, current_epoch: int) -> str:
        return "Training"

    def get_metrics(self, trainer: Trainer, module: LightningModule) -> dict[str, Any]:
        return dict(trainer.progress_bar_metrics)


class Validation(Callback):
    """Prints each validation's figures, and keeps pictures of the first held-out samples."""

    def __init__(self, work: Output, upload_pictures: bool) -> None:
        self.work, self.upload_pictures = work, upload_pictures

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int, *_: Any
    ) -> None:
        if not trainer.is_global_zero or index >= _PICTURES:
            return
        picture = module.picture(batch)
        if picture is None:
            return
        name = f"pictures/step-{trainer.global_step:06d}-{index}.png"
        with suppress(InputError), self.work.file(name) as partial:  # a file in its way is no reason to stop
            Image.fromarray(picture).save(partial)
        for logger in _wandb_loggers(trainer) if self.upload_pictures else []:
            logger.log_image(f"val/overlay_{index}", [picture], step=trainer.global_step)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        figures = [
            f"{name} {value:.4f}" for name, value in trainer.callback_metrics.items() if "val/" in name
        ]
        if trainer.is_global_zero:
            print(f"step {trainer.global_step}: {', '.join(figures)}", flush=True)


def configure_wandb(logger: Any, folder: Path) -> None:
    """Make a WandbLogger's config never prompt, and send no console text, command or source."""
    # They name the cohort's files, and file names often name patients.
    private = {"CONSOLE": "off", "X_DISABLE_META": "true", "DISABLE_GIT": "true", "DISABLE_CODE": "true"}
    for name, value in {**private, "ERROR_REPORTING": "false"}.items():
        os.environ.setdefault(f"WANDB_{name}", value)
    import wandb

    # As settings too, since W&B reads the environment only once in a program.
    settings = {name.lower(): os.environ[f"WANDB_{name}"] for name in private}
    extra = logger.get("dict_kwargs") or {}
    mode = "offline" if logger.init_args.offline else extra.get("mode") or wandb.setup().settings.mode
    if mode == "online" and not (wandb.run or wandb.login(prompt=False, verify=False)):
        extra = {**extra, "mode": "offline"}
        print(
            f"No Weights & Biases login was found, so the run is kept offline in {folder}.", file=sys.stderr
        )
    logger.dict_kwargs = {**extra, "settings": settings | extra.get("settings", {})}
    # W&B's writer is a process that outlives a run, and keeps the folder that it started in.
    given = logger.init_args.save_dir
    logger.init_args.save_dir = os.path.abspath(folder if given == "." else given)


def finish_wandb(trainer: Trainer, bundle: Path, kind: str) -> None:
    """Log the bundle's own files as an artifact, and close the run."""
    for logger in _wandb_loggers(trainer):
        import wandb

        artifact = wandb.Artifact(kind, type="model")
        for name in files_of(bundle):
            artifact.add_file(str(bundle / name), name=name)
        logger.experiment.log_artifact(artifact)
        logger.experiment.finish()


def _wandb_loggers(trainer: Trainer) -> list[WandbLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, WandbLogger)]
