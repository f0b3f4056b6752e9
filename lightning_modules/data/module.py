"""The DataModule: a recipe's cohorts, and the chain of transforms whose slow half is cached."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas.model import SHIPPED_FOLDER
from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.io.cohorts import Case
from clinmorph.methods.sparsevm.inputs import network_grid
from data_prep.base import Changes, Item
from data_prep.synthesis.heads import FINE_MM, is_t1
from data_prep.training import default_chains, pool
from data_prep.training.chain import Chain, Step
from data_prep.training.cohort import Cohort, split_cohort
from data_prep.training.items import label_map_item, scan_item
from data_prep.training.pool import Sample, fingerprint
from data_prep.training.sources import is_public, require_fetched
from data_prep.volumes import as_array, as_labels
from lightning_modules.data import stream
from lightning_modules.data.cache import Entry, files_of, fill, seed_of
from lightning_modules.data.volumes import volume_example, volume_sample

#: The arguments that list transforms.
LISTS = ("anatomy", "painting", "preparation", "transforms")
_TEACHER_STRIDE = 2
_STEPS_A_REPLAYED_HEAD, _MOST_REPLAYED_HEADS = 20, 15


class CohortDataModule(LightningDataModule):
    """Prepares each scan once, then streams examples for as many steps as the trainer asks.

    Example n of a run depends only on `seed` and n. So devices and workers never see the same one, and
    a resumed run goes on where it stopped. A subclass may replace `samples` and `example`.

    Args:
        cohorts: the scans, and how to simulate from them.
        cache: the folder of prepared samples. Runs may share it. The default is in the output folder.
        spacing_mm: the voxel size of the samples, which must be the network's.
        batch_size: examples a step on each device.
        workers: loader processes for each device. The default is a GPU's share of the cores, and 0 on a CPU.
        held_out: the share of patients held out of a cohort that has no `val` split.
        seed: the order and the augmentation of the examples.
        anatomy: the transforms that make each cached copy of a head that is synthesised.
        painting: those that paint such a copy, at every step.
        preparation: those that make each cached copy of any other scan.
        transforms: those that finish every sample, at every step. Held-out samples skip the random ones.
        replay_heads: heads synthesised from the shipped atlas, so that a fine-tuning forgets no contrast.
        replay_share: their share of the examples.
    """

    default_transforms: Sequence[Step] = (
        default_chains.step("RandPoseErrord", "to_atlas"),
        default_chains.step("ConfidenceMaskd", affine_key="to_atlas", spacing_mm="@spacing_mm"),
    )
    #: The atlas that is trained to, if it is not the shipped one. The cache does not depend on it.
    own_atlas: Atlas | None = None

    def __init__(
        self,
        cohorts: list[Cohort],
        cache: str | None = None,
        spacing_mm: float = 2.0,
        batch_size: int = 1,
        workers: int | None = None,
        held_out: float = 0.2,
        seed: int = 0,
        anatomy: list[dict[str, Any]] | None = None,
        painting: list[dict[str, Any]] | None = None,
        preparation: list[dict[str, Any]] | None = None,
        transforms: list[dict[str, Any]] | None = None,
        replay_heads: int = 0,
        replay_share: float = 0.25,
    ) -> None:
        super().__init__()
        if replay_heads < 0 or not 0 <= replay_share < 1:
            raise InputError(
                f"The data needs replay_heads >= 0 and 0 <= replay_share < 1, not {replay_heads} and "
                f"{replay_share}."
            )
        self.replay_heads, self.replay_share = replay_heads, replay_share
        if not cohorts:
            raise InputError("The config lists no cohort under data.init_args.cohorts.")
        if batch_size < 1 or (workers or 0) < 0 or spacing_mm <= 0 or not 0 <= held_out < 1:
            raise InputError(
                f"The data needs batch_size >= 1, workers >= 0, spacing_mm > 0 and 0 <= held_out < 1, not "
                f"{batch_size}, {workers}, {spacing_mm} and {held_out}."
            )
        self.cohorts, self.cache, self.spacing_mm = cohorts, cache, float(spacing_mm)
        self.batch_size, self.workers, self.held_out, self.seed = batch_size, workers, held_out, seed
        steps = zip(LISTS, (anatomy, painting, preparation, transforms), strict=True)
        self.listed = {name: listed for name, listed in steps if listed is not None}
        for name, listed in self.listed.items():
            self._chain(name, listed)  # a misspelt step is refused now
        self._painting = self._chain("painting", self.listed.get("painting", default_chains.painting()))
        self._transforms = self._chain("transforms", self.listed.get("transforms", self.default_transforms))

    @classmethod
    def for_cohort(cls, arguments: dict[str, Any], cohort: str) -> dict[str, Any]:
        """A recipe's arguments, changed to train on a user's scans as they are."""
        return {**arguments, "cohorts": [{"path": cohort}], "anatomy": None, "painting": None}

    @classmethod
    def for_finetuning(cls, arguments: dict[str, Any], cohort: str, steps: int) -> dict[str, Any]:
        """Likewise, with the default method as the teacher, and some heads of the recipe's own synthesis."""
        changed = cls.for_cohort(arguments, cohort)
        changed["cohorts"] = [one | {"copies": 1} for one in changed["cohorts"]]
        changed["preparation"] = [default_chains.step("AddTeacherd", add_labels=True)]
        for name in ("anatomy", "painting"):
            if isinstance(arguments.get(name), list):
                changed[name] = [_without_folders(step) for step in arguments[name]]
        changed["anatomy"] = changed["anatomy"] or default_chains.anatomy("clinical")
        return changed | {"replay_heads": min(steps // _STEPS_A_REPLAYED_HEAD, _MOST_REPLAYED_HEADS)}

    def samples(self, case: Case, cohort: Cohort, seeds: Sequence[int], training: bool) -> Iterator[Sample]:
        """One finished sample a seed. If a subclass replaces this, its samples are cached as they are."""
        for seed, item in zip(seeds, self._slow_items(case, cohort, seeds, training), strict=True):
            yield self._painted(item, np.random.default_rng(seed), training)

    def sample_settings(self) -> list[Any]:
        """Plain values that `samples` depends on. They are part of the cached files' names."""
        return [type(self).samples.__qualname__, self.spacing_mm]

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        """A sample as the module takes it, after a flip and a gamma. A held-out sample has no `rng`."""
        return volume_example(sample, rng, self.teacher_grid)

    def example_of(self, path: Path, rng: np.random.Generator | None) -> dict[str, Any]:
        """The quick half of the chain, on a cached file. A held-out one is painted the same every time."""
        sample = stored = pool.read_sample(path)
        if not self._caches_finished_samples:
            sample = self._painted(
                pool.as_item(sample), rng or np.random.default_rng(seed_of(path)), bool(rng)
            )
        example = self.example(sample, rng)
        return example if rng else example | {"taught": bool(stored.get("taught", False))}

    @property
    def atlas(self) -> Atlas:
        return self.own_atlas or load_atlas()

    @property
    def cache_folder(self) -> Path:
        if self.cache is None:
            raise InputError("The data module has no cache folder. Set its `cache`.")
        return Path(self.cache)

    @property
    def teacher_grid(self) -> Grid:
        """Where a sample holds `teacher_mm`."""
        return network_grid(_TEACHER_STRIDE * self.spacing_mm)

    @cached_property
    def entries(self) -> list[Entry]:
        """Every scan of the cohorts that trains or is held out."""
        require_fetched((cohort.path for cohort in self.cohorts), along=self._arguments(LISTS))
        return [
            self._entry(case, cohort, training)
            for cohort in self.cohorts
            for cases, training in zip(split_cohort(cohort, self.held_out), (True, False), strict=True)
            for case in cases
        ]

    def arguments_in_use(self) -> list[Any]:
        """Those of the listed transforms that will run."""
        synthesises = any(one.cohort.synthesises(one.case) for one in (*self.entries, *self._replayed))
        return self._arguments(LISTS if synthesises else ("preparation", "transforms"))

    def cases(self, training: bool) -> list[Case]:
        return [entry.case for entry in self.entries if entry.training == training]

    def sample_paths(self, training: bool) -> list[Path]:
        """Some may be repeated, to give the replayed heads their share."""
        paths = [path for entry in self.entries if entry.training == training for path in entry.paths]
        replayed = [path for entry in self._replayed for path in entry.paths]
        return stream.mixed(paths, replayed, self.replay_share) if training and replayed else paths

    def identity(self) -> str:
        """Changes with the scans, their split and the seed. A checkpoint resumes only under its own."""
        scans = []
        for entry in self.entries:
            case, cohort = entry.case, entry.cohort
            settings = sorted(case.files), cohort.slices, cohort.synthesise, entry.training, len(entry.paths)
            scans.append(fingerprint(files_of(case), *settings, *case.choices.items()))
        return fingerprint([], sorted(scans), self.seed, self.sample_settings())

    def prepare_data(self) -> None:
        def check(entry: Entry) -> None:  # a fault in the quick half of the chain shows at once
            self.example_of(entry.paths[0], np.random.default_rng(0))

        require_fetched(self.arguments_in_use())
        fill([*self.entries, *self._replayed], self._cached_samples, check)

    def train_dataloader(self) -> DataLoader[Any]:
        return stream.training_loader(self)

    def val_dataloader(self) -> DataLoader[Any]:
        return stream.held_out_loader(self)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        """The seeds stay, so that a module draws from them without waiting for a GPU."""
        moved = super().transfer_batch_to_device(batch, device, dataloader_idx)
        return moved | ({"seed": batch["seed"]} if "seed" in batch else {})

    @property
    def _caches_finished_samples(self) -> bool:
        return type(self).samples is not CohortDataModule.samples

    def _arguments(self, lists: Sequence[str]) -> list[Any]:
        return [value for name in lists for step in self.listed.get(name, ()) for value in step.values()]

    def _chain(self, name: str, steps: Sequence[Step]) -> Chain:
        return Chain(name, steps, {"spacing_mm": self.spacing_mm})

    def _slow_steps(self, case: Case, cohort: Cohort, training: bool, synthesised: bool) -> list[Step]:
        if synthesised:
            return self.listed.get("anatomy", default_chains.anatomy(cohort.slices))
        # A mask belongs to the scan's own voxels, so by default they stay where they are.
        slices = "none" if case.files.keys() & {"confidence", "lesions"} else cohort.slices
        steps = self.listed.get("preparation", default_chains.preparation(slices))
        return [step for step in steps if training or not step["_target_"].endswith("RandArtefactsd")]

    def _slow_settings(self, case: Case, cohort: Cohort, training: bool) -> list[Any]:
        """What `_slow_items` depends on. Synthesised heads are the same for every network."""
        synthesised = cohort.synthesises(case)
        steps = self._slow_steps(case, cohort, training, synthesised)
        return [steps, cohort.label_maps] if synthesised else [steps, self.spacing_mm]

    def _slow_items(
        self, case: Case, cohort: Cohort, seeds: Sequence[int], training: bool
    ) -> Iterator[Changes]:
        synthesised = cohort.synthesises(case)
        if cohort.label_maps:
            item = label_map_item(case, self.cache_folder)
        else:
            item = scan_item(case, FINE_MM if synthesised else self.spacing_mm, self.cache_folder)
        # Only a T1 scan can be painted. Any other keeps its contrast.
        synthesised = synthesised and is_t1(as_array(item["image"])[0], as_labels(item["labels"]))
        steps = self._slow_steps(case, cohort, training, synthesised)
        chain = self._chain("anatomy" if synthesised else "preparation", steps)
        item = chain.before_chance(item)
        return (chain.after_chance(item, np.random.default_rng(seed)) for seed in seeds)

    def _painted(self, item: Item, rng: np.random.Generator, training: bool) -> Sample:
        if "tissues" in item:
            item = self._painting(item, rng)
        return self._finished(self._transforms(item, rng if training else None))

    def _finished(self, item: Item) -> Sample:
        return volume_sample(item, self.spacing_mm, self.teacher_grid, self.atlas)

    def _cached_samples(self, entry: Entry, seeds: Sequence[int]) -> Iterator[Sample]:
        arguments = entry.case, entry.cohort, seeds, entry.training
        if self._caches_finished_samples:
            return self.samples(*arguments)
        return map(pool.as_arrays, self._slow_items(*arguments))

    @cached_property
    def _replayed(self) -> list[Entry]:
        if not (self.replay_heads and self.replay_share):
            return []
        image, labels = (SHIPPED_FOLDER / f"{name}.nii.gz" for name in ("image", "labels"))
        cohort = Cohort("the shipped atlas", self.replay_heads, "clinical", synthesise=True)
        return [self._entry(Case("atlas", image, {"labels": labels}), cohort, True)]

    def _entry(self, case: Case, cohort: Cohort, training: bool) -> Entry:
        settings = [pool.CACHE_VERSION, sorted(case.files), *case.choices.items()]
        settings += self._slow_settings(case, cohort, training)
        if self._caches_finished_samples:
            settings += [*self.sample_settings(), self.listed, cohort.slices, cohort.synthesise, training]
        name = fingerprint(files_of(case), *settings)
        copies = range(cohort.copies if training else cohort.held_out_copies)
        paths = (self.cache_folder / f"{name}-{copy}.safetensors" for copy in copies)
        return Entry(case, cohort, training, tuple(paths))


def _without_folders(step: Step) -> Step:
    """A fine-tuning has none of the recipe's data, such as its lesions' shapes."""
    return {
        key: None if key == "shapes" or is_public(value) or value == "PATH" else value
        for key, value in step.items()
    }
