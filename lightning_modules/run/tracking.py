"""Logs, pictures and Weights & Biases. Internal."""

import configparser
import netrc
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import yaml
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar
from lightning.pytorch.loggers import WandbLogger
from PIL import Image

from clinmorph.io.atomic import whole_file
from clinmorph.zoo.catalogue import RECIPE, files_of
from lightning_modules.base import BundleModule
from lightning_modules.run.privacy import without_paths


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

    def __init__(self, folder: Path, upload_pictures: bool, count: int = 2) -> None:
        self.folder, self.upload_pictures, self.count = folder, upload_pictures, count

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int, loader: int = 0
    ) -> None:
        if not trainer.is_global_zero or index >= self.count or not isinstance(module, BundleModule):
            return
        picture = module.picture(batch)
        if picture is None:
            return
        with whole_file(self.folder / f"step-{trainer.global_step:06d}-{index}.png") as partial:
            Image.fromarray(picture).save(partial)
        for logger in _wandb_loggers(trainer) if self.upload_pictures else []:
            logger.log_image(f"val/overlay_{index}", [picture], step=trainer.global_step)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        figures = [
            f"{name} {value:.4f}" for name, value in trainer.callback_metrics.items() if "val/" in name
        ]
        if trainer.is_global_zero:
            print(f"step {trainer.global_step}: {', '.join(figures)}", flush=True)


def prepare_wandb(folder: Path) -> dict[str, str]:
    """Before a W&B run starts: never prompt, and send no console text, command line or source.

    Returns the same as settings for the run, since W&B reads the environment only once in a program.
    """
    if _setting("mode") not in ("offline", "disabled", "dryrun") and not _has_account():
        os.environ["WANDB_MODE"] = "offline"
        print(
            f"No Weights & Biases login was found, so the run is kept offline in {folder}.", file=sys.stderr
        )
    # They name the cohort's files, and file names often name patients.
    private = {"CONSOLE": "off", "X_DISABLE_META": "true", "DISABLE_GIT": "true", "DISABLE_CODE": "true"}
    for name, value in {**private, "ERROR_REPORTING": "false"}.items():
        os.environ.setdefault(f"WANDB_{name}", value)
    return {name.lower(): os.environ[f"WANDB_{name}"] for name in private}


def finish_wandb(trainer: Trainer, bundle: Path, kind: str) -> None:
    """Log the bundle's own files as an artifact, its recipe without paths, and close the run."""
    for logger in _wandb_loggers(trainer):
        import wandb

        artifact = wandb.Artifact(kind, type="model")
        for name in files_of(bundle):
            if name == RECIPE:
                recipe = yaml.safe_load((bundle / name).read_text(encoding="utf-8"))
                with artifact.new_file(name, encoding="utf-8") as file:
                    yaml.safe_dump(without_paths(recipe), file, sort_keys=False)
            elif (bundle / name).is_file():
                artifact.add_file(str(bundle / name), name=name)
        logger.experiment.log_artifact(artifact)
        logger.experiment.finish()


def _wandb_loggers(trainer: Trainer) -> list[WandbLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, WandbLogger)]


def _has_account() -> bool:
    """W&B's own `login` would tell, but it may prompt or call the server."""
    if any(map(_setting, ("api_key", "identity_token_file", "sweep_id"))):
        return True
    server = urlparse(_setting("base_url") or "https://api.wandb.ai")
    for path in [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, netrc.NetrcParseError):
            return bool({server.netloc, server.hostname} & set(netrc.netrc(os.path.expanduser(path)).hosts))
    return False


def _setting(name: str) -> str | None:
    """From the environment, or else the files that `wandb login --host` and `wandb offline` write."""
    folders = os.environ.get("WANDB_CONFIG_DIR", "~/.config/wandb"), "wandb", ".wandb"
    files = configparser.ConfigParser(interpolation=None)
    with suppress(configparser.Error, UnicodeError):
        files.read([Path(folder, "settings").expanduser() for folder in folders], encoding="utf-8")
    return os.environ.get(f"WANDB_{name.upper()}") or files.get("default", name, fallback=None)
