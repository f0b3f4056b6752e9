"""The callback that keeps a run's checkpoint. Internal."""

import multiprocessing
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from lightning import Callback, LightningModule, Trainer

# Stored checkpoints hold the callback's state under this name.
CHECKPOINTS_KEY = "_Checkpoints"


class Checkpoints(Callback):
    """Keeps one checkpoint, replaced whole, every few steps and at the end. It counts the time spent too."""

    def __init__(self, path: Path, interval_steps: int, stop_step: int | None) -> None:
        self.path, self.interval_steps, self.stop_step = path, interval_steps, stop_step
        self.earlier_seconds, self.started, self.saved_step = 0.0, 0.0, -1

    @property
    def state_key(self) -> str:
        return CHECKPOINTS_KEY

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.started, self.saved_step = _processor_seconds(), trainer.global_step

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
        return {"cpu_seconds": self.earlier_seconds + _processor_seconds() - self.started}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.earlier_seconds = state_dict["cpu_seconds"]


def _processor_seconds() -> float:
    """Of this process and its loader's workers, living or ended."""
    seconds = sum(os.times()[:4])
    for worker in multiprocessing.active_children():
        with suppress(psutil.NoSuchProcess):
            seconds += sum(psutil.Process(worker.pid).cpu_times()[:2])
    return seconds
