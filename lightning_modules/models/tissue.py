"""Training of the tissue network that guides `--method auto`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from clinmorph.atlas.labels import TISSUES
from clinmorph.errors import InputError
from clinmorph.networks.tissue import CLASS_COUNT, SLICE_CHANNELS, TissueNet
from data_prep.training.pool import UNKNOWN
from lightning_modules.base import Batch, BundleModule, Measures
from lightning_modules.data.tissue import SliceDataModule
from lightning_modules.models.pictures import overlay

__all__ = ["SliceDataModule", "TissueModule"]

_VENTRICLE, _MIDLINE = TISSUES.index("lateral ventricle"), TISSUES.index("third and fourth ventricle")
_WHITE_MATTER = TISSUES.index("white matter")
_WEIGHT_IN_LESIONS = 0.3  # the tissue that a lesion hides can only be guessed
_AGREEMENT_RAMP_STEPS = 3000  # two wrong answers would only teach each other


class TissueModule(BundleModule):
    """Cross-entropy and Dice on acquired slices.

    Args:
        ventricle_weight: how much more the lateral ventricles count in the Dice term.
        agreement_weight: the weight of the divergence between the sequences of one visit.
    """

    kind = "tissue"
    scores = ("dice", "ventricle_dice", "agreement")
    network: TissueNet
    class_weights: Tensor

    def __init__(
        self,
        network: TissueNet,
        learning_rate: float = 4e-3,
        warmup_steps: int = 100,
        weight_decay: float = 0.02,
        muon_ratio: float = 0.0,
        average_decay: float = 0.0,
        ventricle_weight: float = 1.0,
        agreement_weight: float = 0.0,
    ) -> None:
        super().__init__(
            network,
            learning_rate,
            warmup_steps,
            final_rate=0.01,
            weight_decay=weight_decay,
            muon_ratio=muon_ratio,
            average_decay=average_decay,
        )
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.agreement_weight = agreement_weight
        weights = np.ones(CLASS_COUNT)
        weights[0], weights[_VENTRICLE] = 0, ventricle_weight
        self.set_constants(class_weights=weights / weights.sum())

    @property
    def input_shape(self) -> tuple[int, ...]:
        return len(self.network.input_names), 112, 128

    def check_data(self, data: Any) -> None:
        if not isinstance(data, SliceDataModule):
            raise InputError(
                "The tissue network needs the data class lightning_modules.models.tissue.SliceDataModule."
            )
        self._sees_every_contrast = any(cohort.synthesise or cohort.label_maps for cohort in data.cohorts)

    def on_train_batch_start(self, batch: Batch, batch_index: int) -> None:
        # One cohort's statistics would make the network forget every other contrast within a few steps.
        self.network.train(self._sees_every_contrast)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        scores = self._scores(batch)
        with torch.autocast(scores.device.type, enabled=False):
            log_probabilities = scores[..., :CLASS_COUNT].log_softmax(-1)
            terms = self._class_losses(log_probabilities, batch["classes"], batch["lesions"])
            if self.network.whole_scan:
                terms["lesion"] = _lesion_loss(scores[..., CLASS_COUNT], batch["lesions"])
            if self.agreement_weight:
                weight = self.agreement_weight * min(self.global_step / _AGREEMENT_RAMP_STEPS, 1)
                terms["agreement"] = weight * _divergence(log_probabilities[batch["paired"]]) / len(scores)
        return terms

    def measures(self, batch: Batch) -> Measures:
        scores, classes = self._scores(batch)[0], batch["classes"][0].long()
        found = scores[..., :CLASS_COUNT].argmax(-1)
        if batch["paired"].all():
            dice, sizes = _dice(found[0::2], found[1::2])
            return {
                "agreement": float(dice[1:][sizes[1:] > 0].mean()),
                "ventricle_agreement": float(dice[_VENTRICLE]),
            }
        dice, sizes = _dice(found[classes != UNKNOWN], classes[classes != UNKNOWN])
        mean = float(dice[1:][sizes[1:] > 0].mean())
        if not batch["labelled"].all():
            if not batch["has_ventricles"].all():
                return {"agreement": mean}
            masks = (((one == _VENTRICLE) | (one == _MIDLINE)).long() for one in (found, classes))
            return {"agreement": mean, "ventricle_dice": float(_dice(*masks)[0][1])}
        measures = {"dice": mean, "ventricle_dice": float(dice[_VENTRICLE])}
        lesions = batch["lesions"][0] == 1
        if self.network.whole_scan and lesions.any():
            measures["lesion_dice"] = float(
                _dice((scores[..., CLASS_COUNT] > 0).long(), lesions.long())[0][1]
            )
        return measures

    def picture(self, batch: Batch) -> np.ndarray:
        """The ventricles in amber, and in blue the lesions, or for an older network the white matter."""
        scores = self._scores(batch)[0].cpu().numpy()
        found = scores[..., :CLASS_COUNT].argmax(-1)
        blue = scores[..., CLASS_COUNT] > 0 if self.network.whole_scan else found == _WHITE_MATTER
        slices = batch["image"][0, ..., SLICE_CHANNELS // 2].float().cpu().numpy() / 2
        shown = [len(slices) * share // 10 for share in (3, 5, 7)]
        return np.hstack(
            [overlay(slices[i], np.isin(found[i], (_VENTRICLE, _MIDLINE)), blue[i]) for i in shown]
        )

    def _scores(self, batch: Batch) -> Tensor:
        """(examples, crops, H, W, outputs), in full precision."""
        image = batch["image"][..., : len(self.network.input_names)]
        scores = self.network(image.flatten(0, 1).permute(0, 3, 1, 2))
        return scores.permute(0, 2, 3, 1).float().unflatten(0, image.shape[:2])

    def _class_losses(self, log_probabilities: Tensor, classes: Tensor, lesions: Tensor) -> dict[str, Tensor]:
        known = (classes != UNKNOWN).flatten()
        log_probabilities, classes = log_probabilities.flatten(0, -2), classes.flatten().long() * known
        weights = known * torch.where(lesions.flatten() == 1, _WEIGHT_IN_LESIONS, 1.0)
        right = log_probabilities.gather(1, classes[:, None])[:, 0]
        zeros = right.new_zeros(CLASS_COUNT)
        true, found = zeros.index_add(0, classes, weights), weights @ log_probabilities.exp()
        # The constant keeps a class with a handful of pixels in the batch from swamping the rest.
        dice = (2 * zeros.index_add(0, classes, right.exp() * weights) + 20) / (true + found + 20)
        return {
            "cross_entropy": -(right * weights).sum() / weights.sum().clamp_min(1),
            "dice": 0.7 * (1 - dice) @ self.class_weights,
        }


def _lesion_loss(log_odds: Tensor, lesions: Tensor) -> Tensor:
    known, true = (lesions != UNKNOWN).float(), (lesions == 1).float()
    entropy = functional.binary_cross_entropy_with_logits(log_odds, true, known, reduction="sum")
    found = log_odds.sigmoid() * known
    dice = (2 * (found * true).sum() + 300) / (found.sum() + true.sum() + 300)
    return entropy / known.sum().clamp_min(1) + 0.05 * (1 - dice)


def _divergence(log_probabilities: Tensor) -> Tensor:
    """Summed over examples whose crops come in pairs. The surer of a pair sets more of the target."""
    pairs = log_probabilities.unflatten(1, (log_probabilities.shape[1] // 2, 2))
    target = pairs.detach().mean(2, keepdim=True).log_softmax(-1)
    return (target.exp() * (target - pairs)).sum(-1).flatten(1).mean(1).sum()


def _dice(found: Tensor, true: Tensor) -> tuple[Tensor, Tensor]:
    """Each class's Dice, and its true size."""
    found, true = found.flatten(), true.flatten()
    sizes, both = (torch.bincount(values, minlength=CLASS_COUNT) for values in (true, true[found == true]))
    return 2 * both / (sizes + torch.bincount(found, minlength=CLASS_COUNT)).clamp_min(1), sizes
