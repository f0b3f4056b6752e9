"""When a run's checkpoints are saved, and how.

Lightning's `ModelCheckpoint` would store the folder's absolute path, leave out the last step, and forget the
best score of a folder that has moved. Its writer copies from TMPDIR, so a kill can leave half a file.
"""

import multiprocessing
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from clinmorph.io.ownership import Output
from lightning_modules.base import BundleModule
from lightning_modules.export import COMPUTE_KEY, read_checkpoint
from lightning_modules.run.folder import BEST, LAST

_STEPS_BETWEEN_LOOKS, _SECONDS_BETWEEN_SAVES = 100, 120


class OwnedCheckpointIO(TorchCheckpointIO):
    """Replaces the run's checkpoints whole, and only if they are its own."""

    def __init__(self, work: Output) -> None:
        self.work = work

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        path = Path(path)
        if path in (self.work.folder / LAST, self.work.folder / BEST):
            with self.work.file(path.name) as partial:
                torch.save(checkpoint, partial)
        # Under SLURM, Lightning would resume any later run from these. A requeued job has the last one.
        elif not path.name.startswith("hpc_ckpt_"):
            super().save_checkpoint(checkpoint, path, storage_options)


class LastCheckpoint(Callback):
    """Saves every so often and at the end. Every checkpoint gets `label`, and the compute spent so far."""

    def __init__(self, path: Path, label: dict[str, Any], steps: int | None, stop_step: int | None) -> None:
        self.path, self.label, self.steps, self.stop_step = path, label, steps, stop_step
        self.earlier_seconds, self.started_seconds, self.saved_step, self.saved_at = 0.0, 0.0, -1, 0.0
        self.hardware: list[str] = []

    @property
    def state_key(self) -> str:
        return COMPUTE_KEY

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.started_seconds, self.saved_at = _processor_seconds(), time.monotonic()
        self.saved_step = trainer.global_step
        name = torch.cuda.get_device_name(module.device) if module.device.type == "cuda" else "CPU"
        self.hardware = list(dict.fromkeys([*self.hardware, f"{trainer.world_size} {name} device(s)"]))

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if trainer.global_step == self.stop_step:
            trainer.should_stop = True
        if trainer.global_step % (self.steps or _STEPS_BETWEEN_LOOKS) == 0:
            is_due = time.monotonic() - self.saved_at > _SECONDS_BETWEEN_SAVES
            if self.steps or trainer.strategy.broadcast(is_due):
                self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.global_step != self.saved_step:
            trainer.save_checkpoint(self.path, weights_only=False)  # every rank takes part; rank 0 writes
            self.saved_step, self.saved_at = trainer.global_step, time.monotonic()

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["clinmorph"] = self.label

    def state_dict(self) -> dict[str, Any]:
        seconds = self.earlier_seconds + _processor_seconds() - self.started_seconds
        return {"cpu_seconds": seconds, "hardware": self.hardware}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.earlier_seconds, self.hardware = state_dict["cpu_seconds"], state_dict.get("hardware", [])


class BestCheckpoint(Callback):
    """Its score is stored in the file itself, which may be ahead of the checkpoint that a run resumes."""

    def __init__(self, work: Output) -> None:
        self.work, self.path, self.score = work, work.folder / BEST, float("-inf")

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero and self.path.is_file():
            if trainer.global_step:
                self.score = read_checkpoint(self.path)["callbacks"][self.state_key]["score"]
            else:  # an earlier run's, which the check of the folder has given up
                self.work.adopt(BEST)
                self.work.remove([BEST])
        self.score = trainer.strategy.broadcast(self.score)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, BundleModule)
        logged = (trainer.callback_metrics.get(f"val/{name}") for name in module.scores)
        score = next((float(value) for value in logged if value is not None), float("-inf"))
        if score > self.score:
            self.score = score
            trainer.save_checkpoint(self.path, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        return {"score": self.score}


def _processor_seconds() -> float:
    """Of this process and its loader's workers, living or ended."""
    seconds = sum(os.times()[:4])
    for worker in multiprocessing.active_children():
        with suppress(psutil.NoSuchProcess):
            seconds += sum(psutil.Process(worker.pid).cpu_times()[:2])
    return seconds
