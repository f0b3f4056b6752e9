"""Examples for the network that finds white-matter hyperintensities: crops of FLAIR slices."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Mapping
from clinmorph.io.cohorts import Case
from data_prep.base import Item
from data_prep.synthesis.small_vessels import Disease
from data_prep.training.cohort import Cohort
from data_prep.training.pool import Sample
from data_prep.training.wmh_samples import Head, training_crops, whole_slices, wmh_sample
from data_prep.volumes import as_labels, as_scan
from lightning_modules.data import CohortDataModule

_CROPS_AN_EXAMPLE, _CROP_PIXELS = 3, 72
_COPIES_OF_A_USERS_SCAN, _PAINTED_SYNTHETIC_HEADS = 4, 0.3


class WmhDataModule(CohortDataModule):
    """Examples are three crops of one stack. Some copies of a scan have `disease` painted in.

    Where a real scan has no `wmh` mask, its bright white matter counts for nothing. A synthesised head has
    no hyperintensities but those painted here, so it teaches what is healthy, a tumour or an infarct.
    A share `infarcts` of the real scans' other copies get an infarct, so that it learns those in real heads.
    """

    default_transforms = ()

    def __init__(self, disease: Disease | None = None, infarcts: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.disease, self.infarcts = disease or Disease(), infarcts

    @classmethod
    def for_cohort(cls, arguments: dict[str, Any], cohort: str) -> dict[str, Any]:
        cohorts = [{"path": cohort, "copies": _COPIES_OF_A_USERS_SCAN}]
        return super().for_cohort(arguments, cohort) | {
            "cohorts": cohorts,
            "transforms": None,
            "held_out": 0.2,
        }

    @classmethod
    def for_finetuning(cls, arguments: dict[str, Any], cohort: str, steps: int) -> dict[str, Any]:
        return cls.for_cohort(arguments, cohort)

    def prepare_data(self) -> None:
        for training, part in ((True, "that train"), (False, "that are held out")):
            scans = [entry for entry in self.entries if entry.training == training]
            if scans and not any(
                "wmh" in one.case.files or one.cohort.synthesises(one.case) for one in scans
            ):
                raise InputError(
                    f"None of the scans {part} has a mask of white-matter hyperintensities. "
                    "List the masks in a table's `wmh` column."
                )
        super().prepare_data()

    def samples(self, case: Case, cohort: Cohort, seeds: Sequence[int], training: bool) -> Iterator[Sample]:
        rngs = [np.random.default_rng(seed) for seed in seeds]
        if cohort.synthesises(case):
            for item, rng in zip(self._slow_items(case, cohort, seeds, training), rngs, strict=True):
                head = self._synthesised(item, rng)
                yield wmh_sample(
                    head, Disease() if rng.random() < _PAINTED_SYNTHETIC_HEADS else None, rng, training
                )
            return
        scan, share = case.read_scan(), self.disease.share
        wmh, other = (case.read_mask(kind, scan, any_grid=True) for kind in ("wmh", "lesions"))
        head = Head.registered(scan, wmh, other)
        for number, rng in enumerate(rngs):
            # Evenly spread, and never the first, which is the scan as it is.
            is_painted = wmh is None or int((number + 1) * share) > int(number * share)
            disease = self.disease if is_painted else None
            yield wmh_sample(head, disease, rng, training and number > 0, self.infarcts)

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        return (
            whole_slices(sample)
            if rng is None
            else training_crops(sample, _CROPS_AN_EXAMPLE, _CROP_PIXELS, rng)
        )

    def _slow_settings(self, case: Case, cohort: Cohort, training: bool) -> list[Any]:
        settings = super()._slow_settings(case, cohort, training)
        return settings if cohort.synthesises(case) else [*settings, astuple(self.disease), self.infarcts]

    def _synthesised(self, item: Item, rng: np.random.Generator) -> Head:
        item = self._transforms(self._painting(item, rng), rng)
        scan, start = as_scan(item["image"]), Mapping.from_affine(np.asarray(item["to_atlas"]))
        return Head.registered(scan, np.zeros(scan.grid.shape, bool), as_labels(item["lesions"]) == 1, start)
