"""Training of the tissue network, which guides `--method auto` and gives the volumes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from clinmorph.atlas.labels import TISSUES
from clinmorph.errors import InputError
from clinmorph.networks.tissue import SLICE_CHANNELS, TissueNet
from data_prep.training.classes import UNKNOWN
from data_prep.training.tissue_samples import FLUID
from lightning_modules.base import Batch, BundleModule, Measures
from lightning_modules.data.tissue import SliceDataModule
from lightning_modules.models.pictures import overlay

__all__ = ["SliceDataModule", "TissueModule"]

_VENTRICLE, _MIDLINE = TISSUES.index("lateral ventricle"), TISSUES.index("third and fourth ventricle")
_WHITE_MATTER = TISSUES.index("white matter")
_VOLUMES = (1, FLUID + 1), (1, FLUID), (_VENTRICLE, _MIDLINE + 1)  # ranges of classes
_WEIGHT_IN_LESIONS = 0.3  # the tissue that a lesion hides can only be guessed
_RAMP = 0.1  # of the run: at first, two wrong answers would only teach each other
_BRIGHT_FLUID = 1.7  # of the brain's brightness
_VENTRICLES_BRIGHTEST = 2  # in a scan's contrast
_SHARPNESS = 3.0  # so that a pixel counts nearly as it will in a segmentation: whole or not at all


class TissueModule(BundleModule):
    """Cross-entropy and Dice on acquired slices.

    Args:
        ventricle_weight: how much more the lateral ventricles count in the Dice term.
        horn_weight: how much more a pixel of the thin temporal horns counts than another.
        skull_weight: how much more it counts whether a pixel is inside the skull than which class it is.
        agreement_weight: the weight of the divergence between the sequences of one visit.
        volume_weight: the weight of the squared relative errors of the main volumes.
            Without it, sulci that a blurred scan leaves in doubt would all be counted as brain.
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
        horn_weight: float = 1.0,
        skull_weight: float = 1.0,
        agreement_weight: float = 0.0,
        volume_weight: float = 0.0,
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
        self.horn_weight, self.skull_weight = horn_weight, skull_weight
        self.agreement_weight, self.volume_weight = agreement_weight, volume_weight
        self.class_count = len(network.classes)
        weights = np.ones(self.class_count)
        weights[0], weights[_VENTRICLE] = 0, ventricle_weight
        self.set_constants(class_weights=weights / weights.sum())

    @property
    def input_shape(self) -> tuple[int, ...]:
        return len(self.network.input_names), 112, 128

    def settings(self) -> dict[str, Any]:
        """An older network's are completed where its bundle is written, with their calibration."""
        if not self.network.segmenter:
            return {}
        return {"classes": self.network.classes, "pixel_mm": self.network.pixel_mm, "calibration": {}}

    def check_data(self, data: Any) -> None:
        if not isinstance(data, SliceDataModule) or data.pixel_mm != self.network.pixel_mm:
            raise InputError(
                "This tissue network needs the data class lightning_modules.data.tissue.SliceDataModule, "
                f"with pixel_mm: {self.network.pixel_mm}."
            )
        self._sees_every_contrast = any(cohort.synthesise or cohort.label_maps for cohort in data.cohorts)

    def on_train_batch_start(self, batch: Batch, batch_index: int) -> None:
        # One cohort's statistics would make the network forget every other contrast within a few steps.
        self.network.train(self._sees_every_contrast)

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        # Neighbouring fine pixels teach the same, so a quarter of them is scored.
        some = np.s_[:, :, ::2, ::2] if self.network.segmenter else np.s_[:]
        scores = self._scores(batch)[some].contiguous()
        classes, horns, lesions = (batch[name][some] for name in ("classes", "horns", "lesions"))
        with torch.autocast(scores.device.type, enabled=False):
            log_probabilities = scores[..., : self.class_count].log_softmax(-1)
            weights = torch.where(lesions == 1, _WEIGHT_IN_LESIONS, torch.where(horns, self.horn_weight, 1.0))
            terms = self._class_losses(
                _as_labelled(log_probabilities, batch["has_fluid"]), self._known(classes), weights
            )
            inside = scores[..., 1 : self.class_count].logsumexp(-1) - scores[..., 0]  # log-odds
            if self.network.segmenter:  # the cross-entropy has counted it once
                known = (classes != UNKNOWN) & batch["has_fluid"].view(-1, 1, 1, 1)
                terms["skull"] = (self.skull_weight - 1) * _entropy(inside, classes > 0, known)
            if self.network.whole_scan:
                terms["lesion"] = _lesion_loss(scores[..., -1], lesions)
            paired, all_classes = batch["paired"], batch["paired"] & ~batch["skull_only"]
            ramp = min(self.global_step / (_RAMP * self.trainer.max_steps), 1)
            if self.agreement_weight:
                shows_fluid = batch["contrast"][..., _VENTRICLES_BRIGHTEST] > _BRIGHT_FLUID
                of_skull, of_classes = _divergences(inside, scores[..., 1 : self.class_count], shows_fluid)
                divergence = self.skull_weight * of_skull * paired + of_classes * all_classes
                terms["agreement"] = self.agreement_weight * ramp * divergence.mean()
            if self.volume_weight and self.network.segmenter:
                errors = _volume_errors(scores[..., : self.class_count], classes, paired)
                known = torch.stack([batch["has_fluid"] | paired, *[batch["labelled"] | all_classes] * 2], -1)
                terms["volume"] = self.volume_weight * ramp * (errors * known).square().sum(-1).mean()
        return terms

    def measures(self, batch: Batch) -> Measures:
        scores, classes = self._scores(batch)[0], self._known(batch["classes"][0])
        found = scores[..., : self.class_count].argmax(-1)
        if batch["paired"].all():
            dice = _dice(found[0::2], found[1::2])
            measures = {
                "agreement": _mean_dice(dice),
                "ventricle_agreement": float(dice[_VENTRICLE].nan_to_num()),
            }
            return measures | self._counting_errors(found[0::2], found[1::2], "difference")
        found, classes, volumes = found[classes != UNKNOWN], classes[classes != UNKNOWN], {}
        if batch["has_fluid"].all():
            volumes = self._counting_errors(found, classes, "error")
        else:
            found = found * (found != FLUID)
        dice = _dice(found, classes)
        if not batch["labelled"].all():
            if not batch["has_ventricles"].all():
                return {"agreement": _mean_dice(dice)}
            masks = (((one == _VENTRICLE) | (one == _MIDLINE)).long() for one in (found, classes))
            return {"agreement": _mean_dice(dice), "ventricle_dice": float(_dice(*masks)[1].nan_to_num())}
        measures = {"dice": _mean_dice(dice), "ventricle_dice": float(dice[_VENTRICLE].nan_to_num())}
        lesions = batch["lesions"][0] == 1
        if self.network.whole_scan and lesions.any():
            measures["lesion_dice"] = float(_dice((scores[..., -1] > 0).long(), lesions.long())[1])
        return measures | volumes

    def picture(self, batch: Batch) -> np.ndarray:
        """The ventricles in amber, and in blue the fluid; or else the lesions, or else the white matter."""
        scores = self._scores(batch)[0].cpu().numpy()
        found = scores[..., : self.class_count].argmax(-1)
        blue = scores[..., -1] > 0 if self.network.whole_scan else found == _WHITE_MATTER
        blue = found == FLUID if self.network.segmenter else blue
        slices = batch["maps"][0, :, SLICE_CHANNELS // 2].float().cpu().numpy() / 2
        shown = [len(slices) * share // 10 for share in (3, 5, 7)]
        return np.hstack(
            [overlay(slices[i], np.isin(found[i], (_VENTRICLE, _MIDLINE)), blue[i]) for i in shown]
        )

    def _scores(self, batch: Batch) -> Tensor:
        """(examples, crops, H, W, outputs), in full precision."""
        maps = batch["maps"].flatten(0, 1).float()
        contrast = batch["contrast"].flatten(0, 1)[..., None, None].expand(-1, -1, *maps.shape[2:])
        image = torch.cat([maps[:, :-1], contrast, maps[:, -1:]], 1)[:, : len(self.network.input_names)]
        return self.network(image).permute(0, 2, 3, 1).float().unflatten(0, batch["maps"].shape[:2])

    def _known(self, classes: Tensor) -> Tensor:
        """To a network that has no such class, the fluid is background."""
        return classes.long() if self.network.segmenter else classes.long() * (classes != FLUID)

    def _class_losses(self, log_probabilities: Tensor, classes: Tensor, weights: Tensor) -> dict[str, Tensor]:
        known = (classes != UNKNOWN).flatten()
        log_probabilities, classes = log_probabilities.flatten(0, -2), classes.flatten() * known
        weights = known * weights.flatten()
        right = log_probabilities.gather(1, classes[:, None])[:, 0]
        zeros = right.new_zeros(self.class_count)
        true, found = zeros.index_add(0, classes, weights), weights @ log_probabilities.exp()
        # The constant keeps a class with a handful of pixels in the batch from swamping the rest.
        dice = (2 * zeros.index_add(0, classes, right.exp() * weights) + 20) / (true + found + 20)
        return {
            "cross_entropy": -(right * weights).sum() / weights.sum().clamp_min(1),
            "dice": 0.7 * (1 - dice) @ self.class_weights,
        }

    def _counting_errors(self, found: Tensor, true: Tensor, word: str) -> Measures:
        """As shares of the true volume, without their sign."""
        if not self.network.segmenter:
            return {}
        ours, theirs = (torch.bincount(one.flatten(), minlength=self.class_count) for one in (found, true))
        parts = {"intracranial": np.s_[1:], "brain": np.s_[1:FLUID]}
        return {
            f"{name}_{word}": float((ours[part].sum() / theirs[part].sum().clamp_min(1) - 1).abs())
            for name, part in parts.items()
        }


def _as_labelled(log_probabilities: Tensor, has_fluid: Tensor) -> Tensor:
    """Where an example's labels end at the brain, fluid counts as background."""
    if log_probabilities.shape[-1] == FLUID:
        return log_probabilities
    background, brain, fluid = log_probabilities.split([1, FLUID - 1, 1], -1)
    merged = torch.cat([background.logaddexp(fluid), brain, torch.full_like(fluid, -torch.inf)], -1)
    return torch.where(has_fluid.view(-1, 1, 1, 1, 1), log_probabilities, merged)


def _entropy(log_odds: Tensor, true: Tensor, known: Tensor) -> Tensor:
    total = functional.binary_cross_entropy_with_logits(
        log_odds, true.float(), known.float(), reduction="sum"
    )
    return total / known.sum().clamp_min(1)


def _lesion_loss(log_odds: Tensor, lesions: Tensor) -> Tensor:
    known, true = lesions != UNKNOWN, lesions == 1
    found = log_odds.sigmoid() * known
    dice = (2 * (found * true).sum() + 300) / (found.sum() + true.sum() + 300)
    return _entropy(log_odds, true, known) + 0.05 * (1 - dice)


def _volume_errors(scores: Tensor, classes: Tensor, paired: Tensor) -> Tensor:
    """(examples, 3): of all inside the skull, of the brain and of the ventricles.

    They are against the labels, or between a pair's two.
    """
    chances, known = (_SHARPNESS * scores).softmax(-1), classes != UNKNOWN
    found = torch.stack([chances[..., first:stop].sum(-1) for first, stop in _VOLUMES], -1)
    true = torch.stack([(classes >= first) & (classes < stop) for first, stop in _VOLUMES], -1)
    ours, theirs = ((one * known[..., None]).sum((1, 2, 3)) for one in (found, true))
    first, second = (found[:, start::2].sum((1, 2, 3)) for start in (0, 1))
    ours, theirs = torch.where(paired[:, None], first, ours), torch.where(paired[:, None], second, theirs)
    # Of a small volume, a few pixels would count for too much.
    return (ours - theirs) / theirs.detach().clamp_min(0.2 * classes[0].numel())


def _divergences(inside: Tensor, scores: Tensor, shows_fluid: Tensor) -> tuple[Tensor, Tensor]:
    """For each example whose crops come in pairs: of the log-odds `inside`, and of the classes in there.

    Where the skull's inside ends is for the one with bright fluid to say, if only one has it. Of the classes'
    target, the surer one sets more.
    """
    inside, pairs, say = (
        one.unflatten(1, (one.shape[1] // 2, 2))
        for one in (inside, scores.log_softmax(-1), shows_fluid + 1e-6)
    )
    with torch.no_grad():
        say = (say / say.sum(2, keepdim=True))[..., None, None]
        chance = (say * inside.sigmoid()).sum(2, keepdim=True).clamp(0, 1).expand_as(inside)
        target = pairs.mean(2, keepdim=True).log_softmax(-1)
    of_skull = functional.binary_cross_entropy_with_logits(inside, chance, reduction="none")
    of_skull = of_skull + chance.xlogy(chance) + (1 - chance).xlogy(1 - chance)
    of_classes = chance * (target.exp() * (target - pairs)).sum(-1)
    return of_skull.flatten(1).mean(1), of_classes.flatten(1).mean(1)


def _dice(found: Tensor, true: Tensor) -> Tensor:
    """Each class's Dice. It is NaN for one that `true` lacks."""
    found, true = found.flatten(), true.flatten()
    sizes, both, ours = (
        torch.bincount(one, minlength=FLUID + 1) for one in (true, true[found == true], found)
    )
    return torch.where(sizes > 0, 2 * both / (sizes + ours), torch.nan)


def _mean_dice(dice: Tensor) -> float:
    return float(dice[1:].nanmean())
