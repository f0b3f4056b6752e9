"""Training of the tissue network that guides `--method auto`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clinmorph.atlas.labels import TISSUES
from clinmorph.errors import InputError
from clinmorph.io.cohorts import Case
from clinmorph.networks.tissue import CLASS_COUNT, SLICE_CHANNELS, TissueNet
from data_prep.cohort import Cohort
from data_prep.pool import UNKNOWN, Sample
from data_prep.tissue_samples import held_out_slices, real_stack, synthetic_stacks, training_crops
from lightning_modules.base import Batch, BundleModule, Measures
from lightning_modules.data import CohortDataModule
from lightning_modules.pictures import overlay

__all__ = ["SliceDataModule", "TissueModule"]

_CROPS_AN_EXAMPLE, _CROP_PIXELS = 4, 80
_VENTRICLE, _WHITE_MATTER = TISSUES.index("lateral ventricle"), TISSUES.index("white matter")


class SliceDataModule(CohortDataModule):
    """Examples are four crops of one stack of slices: synthetic if the cohort says `synthesise`."""

    @classmethod
    def for_cohort(cls, arguments: dict[str, Any], cohort: str) -> dict[str, Any]:
        return {**arguments, "cohorts": [{"path": cohort, "copies": 1}]}

    def samples(self, case: Case, cohort: Cohort, seeds: Sequence[int], training: bool) -> Iterator[Sample]:
        if cohort.synthesise:
            return synthetic_stacks(case, seeds, training, self.cache_folder)
        return iter([real_stack(case, training)] * len(seeds))

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        if rng is None:
            return {**held_out_slices(sample), "labelled": bool(sample["labelled"])}
        return training_crops(sample, _CROPS_AN_EXAMPLE, _CROP_PIXELS, rng)


class TissueModule(BundleModule):
    """Cross-entropy and Dice on acquired slices."""

    kind = "tissue"
    scores = ("dice", "agreement")
    finetune_rate = 0.02

    def __init__(
        self,
        network: TissueNet,
        learning_rate: float = 4e-3,
        warmup_steps: int = 100,
        weight_decay: float = 0.02,
        muon_ratio: float = 0.0,
    ) -> None:
        super().__init__(
            network,
            learning_rate,
            warmup_steps,
            final_rate=0.01,
            weight_decay=weight_decay,
            muon_ratio=muon_ratio,
        )
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def input_shape(self) -> tuple[int, ...]:
        return SLICE_CHANNELS + CLASS_COUNT, 112, 128

    def check_data(self, data: Any) -> None:
        if not isinstance(data, SliceDataModule):
            raise InputError(
                "The tissue network needs the data class lightning_modules.tissue.SliceDataModule."
            )
        self._sees_every_contrast = any(cohort.synthesise for cohort in data.cohorts)

    def on_train_batch_start(self, batch: Batch, batch_index: int) -> None:
        # One cohort's statistics would make the network forget every other contrast within a few steps.
        self.network.train(self._sees_every_contrast)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        scores, classes = self._scores(batch)
        known = (classes != UNKNOWN).flatten()
        scores, classes = scores.flatten(0, 2), classes.flatten() * known
        with torch.autocast(scores.device.type, enabled=False):
            log_probabilities, weights = scores.log_softmax(-1), known.float()
            right = log_probabilities.gather(1, classes[:, None])[:, 0]
            zeros = scores.new_zeros(CLASS_COUNT)
            true, found = zeros.index_add(0, classes, weights), weights @ log_probabilities.exp()
            # The constant keeps a class with a handful of pixels in the batch from swamping the rest.
            dice = (2 * zeros.index_add(0, classes, right.exp() * weights) + 20) / (true + found + 20)
        return {
            "cross_entropy": -(right * weights).sum() / weights.sum().clamp_min(1),
            "dice": 0.7 * (1 - dice[1:]).mean(),
        }

    def measures(self, batch: Batch) -> Measures:
        scores, classes = self._scores(batch)
        found, true = scores.argmax(-1)[classes != UNKNOWN], classes[classes != UNKNOWN]
        sizes = torch.bincount(true, minlength=CLASS_COUNT)
        both = torch.bincount(true[found == true], minlength=CLASS_COUNT)
        dice = 2 * both / (sizes + torch.bincount(found, minlength=CLASS_COUNT)).clamp_min(1)
        mean = float(dice[1:][sizes[1:] > 0].mean())
        if not batch["labelled"].all():
            return {"agreement": mean}
        return {"dice": mean, "ventricle_dice": float(dice[_VENTRICLE])}

    def picture(self, batch: Batch) -> np.ndarray:
        found = self._scores(batch)[0].argmax(-1).cpu().numpy()
        slices = batch["image"][0, ..., SLICE_CHANNELS // 2].float().cpu().numpy() / 2
        shown = [len(slices) * share // 10 for share in (3, 5, 7)]
        return np.hstack(
            [overlay(slices[i], found[i] == _VENTRICLE, found[i] == _WHITE_MATTER) for i in shown]
        )

    def _scores(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Scores (slices, H, W, classes) in full precision, and the true classes."""
        scores = self.network(batch["image"].flatten(0, 1).permute(0, 3, 1, 2))
        return scores.permute(0, 2, 3, 1).float(), batch["classes"].flatten(0, 1).long()
