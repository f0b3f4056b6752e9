"""The data sets behind the loaders. Internal."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch.utils.data import Dataset, IterableDataset, get_worker_info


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
