"""What every trainable model shares: the optimiser, logging and validation."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule
from torch import Tensor, nn

from clinmorph.atlas import Atlas
from clinmorph.errors import RegistrationError
from lightning_modules.models.averaging import MovingAverage
from lightning_modules.models.optimiser import AdamWithMuon

__all__ = ["BundleModule"]

Batch = dict[str, Any]
Measures = dict[str, float]


class BundleModule(LightningModule):
    """Trains one network, which becomes a bundle. A subclass gives the losses, measures and a picture.

    Args:
        network: one of the classes in `clinmorph.networks`.
        learning_rate: Adam's highest rate.
        warmup_steps: steps over which the rate rises, a fifth of the run at most.
        final_rate: the share of the rate left at the last step, after a cosine decay. 1 keeps it constant.
        weight_decay: AdamW's decoupled decay.
        adam_eps: Adam's epsilon.
        muon_ratio: if positive, hidden convolutions are trained by Muon, at this multiple of the rate.
        average_decay: if positive, validation and the bundle get a moving average of the weights, with this
            decay a step. A run that is stopped half way then gives nearly what a shorter schedule would.
    """

    #: The kind of model, a key of `clinmorph.zoo.models.MODELS`.
    kind: str
    #: The measures that may judge a fine-tuning, best first. Higher is better.
    scores: tuple[str, ...] = ("dice", "agreement", "similarity")
    #: Fine-tuning's learning rate, as a share of the recipe's.
    finetune_rate = 0.1
    #: The least loss weights that fine-tuning needs, whatever the recipe has.
    finetune_weights: Mapping[str, float] = {}

    def __init__(
        self,
        network: nn.Module,
        learning_rate: float = 1e-3,
        warmup_steps: int = 50,
        final_rate: float = 0.02,
        weight_decay: float = 0.0,
        adam_eps: float = 1e-8,
        muon_ratio: float = 0.0,
        average_decay: float = 0.0,
    ) -> None:
        super().__init__()
        self.network = network
        self.learning_rate, self.warmup_steps, self.final_rate = learning_rate, warmup_steps, final_rate
        self.weight_decay, self.adam_eps, self.muon_ratio = weight_decay, adam_eps, muon_ratio
        self.average_decay = average_decay
        self._measured: dict[int, Measures] = {}
        self._constants: set[str] = set()

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Channels, then the spatial shape, of one input of the network."""
        raise NotImplementedError

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The weighted terms of the loss, by name. Every batch must give the same names."""
        raise NotImplementedError

    def measures(self, batch: Batch) -> Measures:
        """Figures for one held-out sample. Leave out those that it has no labels for."""
        raise NotImplementedError

    def named_measures(self, batch: Batch) -> Measures:
        """`measures`, but Dice with labels that the default method made is called agreement."""
        measures = self.measures(batch)
        if "taught" not in batch or not batch["taught"].all():
            return measures
        return {name.replace("dice", "agreement"): value for name, value in measures.items()}

    def picture(self, batch: Batch) -> np.ndarray | None:
        """An RGB uint8 picture of the result on one held-out sample."""
        return None

    def settings(self) -> dict[str, Any]:
        """Plain values that inference needs, for the bundle's metadata."""
        return {}

    def use_atlas(self, atlas: Atlas) -> bool:
        """Train to this atlas, and say so. A model that only segments has no use for one."""
        return False

    def check_data(self, data: Any) -> None:
        """Raise `InputError` if the DataModule does not suit this model."""

    def set_constants(self, **values: np.ndarray | Tensor) -> None:
        """Attributes that follow the module to its device. DDP would send buffers out at every step."""
        for name, value in values.items():
            if not isinstance(value, Tensor):
                value = torch.from_numpy(np.array(value, np.float32, order="C"))
            setattr(self, name, value)
        self._constants.update(values)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        for name in self._constants:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    def configure_callbacks(self) -> list[Callback]:
        return [MovingAverage(self.average_decay)] if self.average_decay else []

    def forward(self, image: Tensor) -> Tensor:
        return self.network(image)

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        terms = self.losses(batch)
        loss = torch.stack([term.float() for term in terms.values()]).sum()
        # Only a step that is logged waits for the device and the other ranks.
        trainer: Any = self.trainer
        step = self.global_step + 1
        if step == 1 or step % max(trainer.log_every_n_steps, 1) == 0:
            values = torch.stack([loss, *(term.float() for term in terms.values())]).detach()
            total, *parts = trainer.strategy.reduce(values)
            self._check_finite(total)
            self.log("train/loss", total, prog_bar=True, batch_size=1)
            self.log_dict(
                {f"train/{name}": one for name, one in zip(terms, parts, strict=True)}, batch_size=1
            )
        return loss

    def on_validation_start(self) -> None:
        self._check_finite(*self.parameters())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_finite(*self.parameters())

    def _check_finite(self, *values: Tensor) -> None:
        """Of what all ranks share, so that they stop together."""
        if not torch.stack([one.isfinite().all() for one in values]).all():
            raise RegistrationError(
                f"The loss is not finite by step {self.global_step}. Lower the learning rate."
            )

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._measured[int(batch["index"][0])] = self.named_measures(batch)

    def on_validation_epoch_end(self) -> None:
        # Gathered by sample: Lightning's sampler repeats some to even out the devices, and a device may
        # hold no labelled one.
        parts: list[Any] = [self._measured]
        if self.trainer.world_size > 1:
            parts *= self.trainer.world_size
            torch.distributed.all_gather_object(parts, self._measured)
        means = mean_measures({index: one for part in parts for index, one in part.items()}.values())
        self._measured = {}
        self.log_dict({f"val/{name}": value for name, value in means.items()}, sync_dist=True)

    def configure_optimizers(self) -> Any:
        adam: dict[str, Any] = {
            "lr": self.learning_rate,
            "eps": self.adam_eps,
            "weight_decay": self.weight_decay,
        }
        optimizer = (
            AdamWithMuon(self.network, self.muon_ratio * self.learning_rate, **adam)
            if self.muon_ratio > 0
            else torch.optim.AdamW([weight for weight in self.parameters() if weight.requires_grad], **adam)
        )
        steps = max(self.trainer.max_steps, 1)
        warmup_steps = max(min(self.warmup_steps, steps // 5), 1)

        def share(step: int) -> float:
            decay = (1 + math.cos(math.pi * min(step / steps, 1))) / 2
            return min((step + 1) / warmup_steps, 1) * (self.final_rate + (1 - self.final_rate) * decay)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def mean_measures(samples: Iterable[Measures]) -> Measures:
    """Each measure's mean over the samples that have it."""
    values: dict[str, list[float]] = {}
    for measures in samples:
        for name, value in measures.items():
            values.setdefault(name, []).append(float(value))
    return {name: float(np.mean(values[name])) for name in sorted(values)}
