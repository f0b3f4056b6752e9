"""A training's speed, and the share of it spent waiting for data."""

import time
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

_FETCHING = "[_TrainingEpochLoop].train_dataloader_next"
_PREFETCHED_ROUNDS = 2


class StepTimer(Callback):
    """Stops a training after `seconds`, and writes its figures to `path`. It needs the `simple` profiler.

    Workers deliver in rounds of a batch each, and two rounds pile up during the slow first step. So only
    whole rounds are timed, those of the run's second half. Between rounds, nothing here waits for a GPU.
    """

    def __init__(self, seconds: float, path: Path) -> None:
        self.seconds, self.path = seconds, path
        self.round_ends: list[float] = []

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if module.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(module.device)

    def on_train_batch_end(self, trainer: Any, module: LightningModule, *_: Any) -> None:
        workers, waits = trainer.datamodule.workers, trainer.profiler.recorded_durations[_FETCHING]
        round_steps, ends = max(workers, 1), self.round_ends
        if trainer.fit_loop.epoch_loop.total_batch_idx % round_steps:
            return
        if module.device.type == "cuda" and workers:
            torch.cuda.synchronize(module.device)
        ends.append(time.perf_counter())
        first = max(len(ends) // 2 - 1, _PREFETCHED_ROUNDS if workers else 0)
        if not trainer.strategy.broadcast(len(ends) > first + 1 and ends[-1] - ends[0] >= self.seconds):
            return
        trainer.should_stop = True
        steps, seconds = (len(ends) - 1 - first) * round_steps, ends[-1] - ends[first]
        examples = steps * trainer.world_size * trainer.datamodule.batch_size
        figures = [
            f"{examples / seconds:.1f} examples a second",
            f"{sum(waits[-steps:]) / seconds:.1%} waiting",
            f"{1000 * seconds / steps:.0f} ms a step over {steps}",
            f"{workers} workers",
            f"{torch.distributed.get_backend()} x {trainer.world_size}",
        ]
        if module.device.type == "cuda":
            figures.append(f"{torch.cuda.max_memory_allocated(module.device) / 1e9:.1f} GB")
        if trainer.is_global_zero:  # a file, as the ranks may be other processes
            self.path.write_text(", ".join(figures))
