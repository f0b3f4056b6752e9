"""Examples for the tissue network: crops of acquired slices."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clinmorph.errors import InputError
from clinmorph.io.cohorts import Case
from clinmorph.segmentation.slice_stack import PIXEL_MM
from data_prep.base import Changes, Item
from data_prep.training.chain import Step
from data_prep.training.cohort import Cohort, same_visit, split_cohort
from data_prep.training.default_chains import step
from data_prep.training.pool import Sample, fingerprint
from data_prep.training.tissue_samples import (
    held_out_slices,
    real_stack,
    stack_sample,
    training_crops,
    visit_stacks,
)
from lightning_modules.data import CohortDataModule

_FEW_CROPS, _CROP_MM = 4, 124


class SliceDataModule(CohortDataModule):
    """An example is some crops of one stack. A real scan gives its own slices, with no `preparation`.

    Args:
        pixel_mm: the slices' pixel size, which must be the network's.
        crops: how many an example has. Painting a stack costs as much as cutting some twenty.
    """

    default_transforms = (
        step("RandScannerd"),
        step("RandPoseErrord", "to_atlas", rotation_degrees=3.0, scaling=0.04, shift_mm=3.0),
    )

    def __init__(self, pixel_mm: float = PIXEL_MM, crops: int = _FEW_CROPS, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if crops < 2 or crops % 2:
            raise InputError(f"The data needs an even number of crops, for a visit's pairs, not {crops}.")
        self.pixel_mm, self.crops = float(pixel_mm), crops

    @classmethod
    def for_cohort(cls, arguments: dict[str, Any], cohort: str) -> dict[str, Any]:
        return {**super().for_cohort(arguments, cohort), "cohorts": [{"path": cohort, "copies": 1}]}

    @classmethod
    def for_finetuning(cls, arguments: dict[str, Any], cohort: str, steps: int) -> dict[str, Any]:
        return super().for_finetuning(arguments, cohort, steps) | {"preparation": None, "crops": _FEW_CROPS}

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        if rng is None:
            return held_out_slices(sample)
        return training_crops(sample, self.crops, 8 * round(_CROP_MM / self.pixel_mm / 8), rng)

    def _slow_steps(self, case: Case, cohort: Cohort, training: bool, synthesised: bool) -> list[Step]:
        thick = replace(cohort, slices="clinical") if cohort.slices == "none" else cohort
        steps = super()._slow_steps(case, thick, training, synthesised)
        return [{"pixel_mm": self.pixel_mm, **one} if "Slabsd" in one["_target_"] else one for one in steps]

    def _slow_settings(self, case: Case, cohort: Cohort, training: bool) -> list[Any]:
        if cohort.synthesises(case):
            return super()._slow_settings(case, cohort, training)
        if cohort.visits:
            others = fingerprint(other.image for other in self._visit(case, cohort))
            return ["visit", others, self.pixel_mm, training]
        return ["own slices and classes", training, self.pixel_mm]

    def _slow_items(
        self, case: Case, cohort: Cohort, seeds: Sequence[int], training: bool
    ) -> Iterator[Changes]:
        if cohort.synthesises(case):
            return super()._slow_items(case, cohort, seeds, training)
        if cohort.synthesise and "labels" not in case.files:
            raise InputError(f"{case.image} has no labels, so no contrast can be synthesised from it.")
        if cohort.visits:
            others = self._visit(case, cohort)
            return visit_stacks(case, others, seeds, self.cache_folder, self.pixel_mm, training)
        return iter([real_stack(case, training, self.pixel_mm)] * len(seeds))

    def _finished(self, item: Item) -> Sample:
        return stack_sample(item, self.pixel_mm)

    def _visit(self, case: Case, cohort: Cohort) -> list[Case]:
        trained, held = split_cohort(cohort, self.held_out)
        return same_visit(case, held if any(case.id == one.id for one in held) else trained)
