"""The loaders, and the order of their examples."""

import copy
import gc
import itertools
import math
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from lightning_modules.data.processes import become_worker

_MOST_HELD_OUT_WORKERS = 4


def training_loader(data: Any) -> DataLoader[Any]:
    return _loader(Stream(data), data.batch_size, data.workers or 0, _is_on_gpu(data))


def held_out_loader(data: Any) -> DataLoader[Any]:
    workers = min(data.workers or 0, _MOST_HELD_OUT_WORKERS) if _is_on_gpu(data) else 0
    return _loader(HeldOut(data), 1, workers, _is_on_gpu(data))


def mixed(paths: list[Path], others: list[Path], share: float) -> list[Path]:
    """Both lists, repeated so that `others` are that share."""
    odds = share / (1 - share)
    paths = paths * math.ceil(len(others) / (odds * len(paths)))
    return paths + list(itertools.islice(itertools.cycle(others), round(odds * len(paths))))


def _loader(examples: Dataset[Any], batch_size: int, workers: int, is_on_gpu: bool) -> DataLoader[Any]:
    return DataLoader(
        examples,
        batch_size,
        num_workers=workers,
        worker_init_fn=_start_worker,
        persistent_workers=workers > 0,
        pin_memory=is_on_gpu,
    )


def _start_worker(worker: int) -> None:
    become_worker(1)
    gc.freeze()  # the parent's garbage may hold CUDA tensors, which a forked process cannot free
    if hasattr(signal, "sigwaitinfo"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        threading.Thread(target=_end_when_the_parent_says, daemon=True).start()


def _end_when_the_parent_says() -> None:
    """`timeout` and SLURM signal every process, but the trainer needs its workers until it has stopped."""
    while signal.sigwaitinfo([signal.SIGTERM]).si_pid != os.getppid():
        pass
    os._exit(0)


def _is_on_gpu(data: Any) -> bool:
    return data.trainer is not None and data.trainer.strategy.root_device.type == "cuda"


def _without_trainer(data: Any) -> Any:
    """A loader's worker may have to pickle the DataModule, and a Trainer cannot be pickled."""
    data = copy.copy(data)
    data.trainer = None
    return data


class Stream(IterableDataset[dict[str, Any]]):
    """Endless examples. A step takes the next few of one shared sequence, a batch for each device."""

    def __init__(self, data: Any) -> None:
        self.paths, trainer = data.sample_paths(training=True), data.trainer
        self.data, self.rank, self.ranks, self.first_batch = _without_trainer(data), 0, 1, 0
        if trainer is not None:
            self.rank, self.ranks = trainer.global_rank, trainer.world_size
            self.first_batch = trainer.global_step * trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[dict[str, Any]]:
        worker, size, seed = get_worker_info(), self.data.batch_size, self.data.seed
        offset, stride = (0, 1) if worker is None else (worker.id, worker.num_workers)
        for batch in itertools.count(self.first_batch + offset, stride):
            first = (batch * self.ranks + self.rank) * size
            for number in range(first, first + size):
                epoch, place = divmod(number, len(self.paths))
                index = int(np.random.default_rng([seed, 0, epoch]).permutation(len(self.paths))[place])
                rng = np.random.default_rng([seed, 1, number])
                yield {**self.data.example_of(self.paths[index], rng), "index": index}


class HeldOut(Dataset[dict[str, Any]]):
    def __init__(self, data: Any) -> None:
        self.paths, self.data = data.sample_paths(training=False), _without_trainer(data)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return {**self.data.example_of(self.paths[index], None), "index": index}
