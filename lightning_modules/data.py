"""The DataModule: cohorts, a cached pool of samples, and a seeded stream of augmented examples."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from lightning import LightningDataModule
from rich.console import Console
from rich.progress import track
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.cohorts import Case
from data_prep.cohort import Cohort, split_cohort
from data_prep.pool import Sample, fingerprint, prepare_samples

__all__ = ["CohortDataModule"]


@dataclass(frozen=True)
class _Entry:
    """A case and its samples' files."""

    case: Case
    cohort: Cohort
    training: bool
    paths: tuple[Path, ...]


class CohortDataModule(LightningDataModule):
    """Prepares each scan once, then streams examples for as many steps as the trainer asks.

    Example n of a run depends only on `seed` and n. So devices and workers never see the same one, and
    a resumed run goes on where it stopped. A subclass may replace `samples` and `example`.

    Args:
        cohorts: the scans, and how to simulate from them.
        cache: the folder of prepared samples. Runs may share it. The default is in the output folder.
        spacing_mm: the voxel size of the samples, which must be the network's.
        batch_size: examples a step on each device.
        workers: loader processes for each device.
        held_out: the share of patients held out of a cohort that has no `val` split.
        seed: the order and the augmentation of the examples.
    """

    def __init__(
        self,
        cohorts: list[Cohort],
        cache: str | None = None,
        spacing_mm: float = 2.0,
        batch_size: int = 1,
        workers: int = 0,
        held_out: float = 0.2,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not cohorts:
            raise InputError("The config lists no cohort under data.init_args.cohorts.")
        if batch_size < 1 or workers < 0 or spacing_mm <= 0 or not 0 <= held_out < 1:
            raise InputError(
                f"The data needs batch_size >= 1, workers >= 0, spacing_mm > 0 and 0 <= held_out < 1, not "
                f"{batch_size}, {workers}, {spacing_mm} and {held_out}."
            )
        self.cohorts, self.cache, self.spacing_mm = cohorts, cache, float(spacing_mm)
        self.batch_size, self.workers, self.held_out, self.seed = batch_size, workers, held_out, seed
        self._entries: list[_Entry] = []

    @classmethod
    def for_cohort(cls, arguments: dict[str, Any], cohort: str) -> dict[str, Any]:
        """A recipe's arguments, changed to fine-tune on a user's scans as they are."""
        return {**arguments, "cohorts": [{"path": cohort}]}

    def samples(self, case: Case, cohort: Cohort, seeds: Sequence[int], training: bool) -> Iterator[Sample]:
        """The slow part: one dictionary of arrays for each seed. The result is cached."""
        return prepare_samples(case, cohort, seeds, training, self.spacing_mm, self.cache_folder)

    def sample_settings(self) -> list[Any]:
        """Plain values that `samples` depends on. They are part of the cached files' names."""
        return [type(self).samples.__qualname__, self.spacing_mm]

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        """The quick part, at every step: flip, shift and gamma. A held-out sample has no `rng`."""
        levels = np.linspace(0, 1, 256, dtype=np.float32)
        if rng is not None:
            flip, shift = rng.choice([-1, 1]), tuple(rng.integers(-1, 2, 3) * (self.spacing_mm < 3))
            sample = {name: np.roll(volume[::flip], shift, (0, 1, 2)) for name, volume in sample.items()}
            levels = levels ** np.float32(np.exp(rng.uniform(-0.25, 0.25)))
        return {
            "image": levels.take(sample["image"])[None],
            "confidence": sample["confidence"][None] * np.float32(1 / 255),
            "classes": sample["classes"][None],
            # For a module's own random choices, which then do not depend on the number of devices.
            "seed": 0 if rng is None else int(rng.integers(2**31)),
        }

    @property
    def cache_folder(self) -> Path:
        if self.cache is None:
            raise InputError("The data module has no cache folder. Set its `cache`.")
        return Path(self.cache)

    def cases(self, training: bool) -> list[Case]:
        return [entry.case for entry in self._plan() if entry.training == training]

    def sample_paths(self, training: bool) -> list[Path]:
        return [path for entry in self._plan() if entry.training == training for path in entry.paths]

    def identity(self) -> str:
        """Changes with the files, the split and the settings. A checkpoint resumes only under its own."""
        names = [path.name for training in (True, False) for path in self.sample_paths(training)]
        return fingerprint([], sorted(names), self.seed)

    def prepare_data(self) -> None:
        unfinished = [entry for entry in self._plan() if not all(map(Path.is_file, entry.paths))]
        if not unfinished:
            return
        for entry in track(unfinished, f"Preparing {len(unfinished)} scans", console=Console(stderr=True)):
            paths = [path for path in entry.paths if not path.is_file()]
            seeds = [int(hashlib.sha256(path.name.encode()).hexdigest()[:7], 16) for path in paths]
            samples = self.samples(entry.case, entry.cohort, seeds, entry.training)
            for path, sample in zip(paths, samples, strict=True):
                with whole_file(path) as partial:
                    np.savez(partial, allow_pickle=False, **sample)

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Stream(self), batch_size=self.batch_size, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_HeldOut(self), batch_size=1)

    def _plan(self) -> list[_Entry]:
        if not self._entries:
            self._entries = [
                self._entry(case, cohort, training)
                for cohort in self.cohorts
                for cases, training in zip(split_cohort(cohort, self.held_out), (True, False), strict=True)
                for case in cases
            ]
        return self._entries

    def _entry(self, case: Case, cohort: Cohort, training: bool) -> _Entry:
        settings = [*self.sample_settings(), sorted(case.files), cohort.slices, cohort.synthesise, training]
        settings += case.choices.items()
        name = fingerprint([case.image, *(case.files[kind] for kind in sorted(case.files))], *settings)
        copies = range(cohort.copies if training else 1)
        return _Entry(case, cohort, training, tuple(self.cache_folder / f"{name}-{n}.npz" for n in copies))


def _read(path: Path) -> Sample:
    with np.load(path) as arrays:
        return dict(arrays)


class _Stream(IterableDataset[dict[str, Any]]):
    """Endless examples. A step takes the next few of one shared sequence, a batch for each device."""

    def __init__(self, data: CohortDataModule) -> None:
        self.data, self.paths, trainer = data, data.sample_paths(training=True), data.trainer
        self.rank, self.ranks, self.first_batch = 0, 1, 0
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
                yield {**self.data.example(_read(self.paths[index]), rng), "index": index}


class _HeldOut(Dataset[dict[str, Any]]):
    def __init__(self, data: CohortDataModule) -> None:
        self.data, self.paths = data, data.sample_paths(training=False)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return {**self.data.example(_read(self.paths[index]), None), "index": index}
