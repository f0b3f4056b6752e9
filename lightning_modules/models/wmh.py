"""Training of the network that finds white-matter hyperintensities."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from clinmorph.errors import InputError
from clinmorph.networks.wmh import WmhNet
from clinmorph.segmentation.flair_slices import PIXEL_MM
from data_prep.training.classes import UNKNOWN
from lightning_modules.base import Batch, BundleModule, Measures
from lightning_modules.data.wmh import WmhDataModule
from lightning_modules.models.pictures import overlay

_DICE_PIXELS = 40  # keeps an example with a speck of lesion, or none, from swamping the rest


class WmhModule(BundleModule):
    """Cross-entropy, and each example's own Dice, so that light disease counts as much as heavy.

    Args:
        false_cost: what a false voxel costs in the Dice of a real mask, against a missed one. At 1 it pays to
            mark any voxel whose chance is over half the Dice, so volumes are too large wherever raters are
            hard to foretell. At 2 and a Dice of 0.75, the chance must be over a half.
    """

    kind = "wmh"
    scores = ("dice",)
    finetune_rate = 0.5
    network: WmhNet

    def __init__(
        self,
        network: WmhNet,
        learning_rate: float = 2e-3,
        warmup_steps: int = 50,
        weight_decay: float = 0.02,
        muon_ratio: float = 0.0,
        average_decay: float = 0.0,
        false_cost: float = 1.0,
    ) -> None:
        super().__init__(
            network, learning_rate, warmup_steps, 0.02, weight_decay, 1e-8, muon_ratio, average_decay
        )
        self.false_cost = false_cost
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def input_shape(self) -> tuple[int, ...]:
        return len(self.network.input_names), 160, 192

    def settings(self) -> dict[str, Any]:
        return {"pixel_mm": PIXEL_MM}

    def check_data(self, data: Any) -> None:
        if not isinstance(data, WmhDataModule):
            raise InputError("The wmh network needs the data class lightning_modules.data.wmh.WmhDataModule.")

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        log_odds = self._log_odds(batch).flatten(1)
        known, true = ((batch["wmh"] != UNKNOWN).flatten(1).float(), (batch["wmh"] == 1).flatten(1).float())
        found = log_odds.sigmoid() * known
        both = (found * true).sum(1)
        cost = torch.where(batch["painted"].flatten(), 1.0, self.false_cost)
        wrong = 2 * (cost * (found.sum(1) - both) + true.sum(1) - both) / (cost + 1)
        dice = (2 * both + _DICE_PIXELS) / (2 * both + wrong + _DICE_PIXELS)
        entropy = functional.binary_cross_entropy_with_logits(log_odds, true, known)
        return {"cross_entropy": 5 * entropy, "dice": 1 - dice.mean()}

    def measures(self, batch: Batch) -> Measures:
        """Painted disease is scored apart from real masks, and a head with neither by what is found in it."""
        found, true = (self._log_odds(batch) > 0) & (batch["wmh"] != UNKNOWN), batch["wmh"] == 1
        if not true.any():
            return {"false_ml": float(found.sum() * batch["voxel_ml"])}
        dice = float(2 * (found & true).sum() / (found.sum() + true.sum()))
        return {"painted_dice" if batch["painted"].all() else "dice": dice}

    def picture(self, batch: Batch) -> np.ndarray:
        """The slices with most lesion: what was found in amber, and the mask in blue."""
        found, true = (mask[0].cpu().numpy() for mask in (self._log_odds(batch) > 0, batch["wmh"] == 1))
        slices = batch["image"][0, ..., 1].float().cpu().numpy() / 2
        shown = np.sort(np.argsort((found | true).sum(axis=(1, 2)))[-3:])
        return np.hstack([overlay(slices[i], found[i], true[i]) for i in shown])

    def _log_odds(self, batch: Batch) -> Tensor:
        """(examples, crops, H, W), in full precision."""
        scores = self.network(batch["image"].flatten(0, 1).permute(0, 3, 1, 2))
        return scores[:, 0].float().unflatten(0, batch["image"].shape[:2])
