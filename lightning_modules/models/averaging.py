"""A moving average of the weights, which validation and checkpoints get."""

from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch.optim.swa_utils import get_ema_multi_avg_fn


class MovingAverage(WeightAveraging):
    """The average lives on the network's device, and its count on the CPU, so a step waits for neither."""

    _average_model: Any

    def __init__(self, decay: float) -> None:
        super().__init__(device="cpu")
        self.decay = decay

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit":
            self._average_model.module.to(trainer.strategy.root_device)

    @torch.no_grad()
    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step <= self._latest_update_step:
            return
        averages, latest = [], []
        for average, value in zip(*map(_tensors, (self._average_model.module, pl_module)), strict=True):
            if value.is_floating_point():
                averages.append(average)
                latest.append(value)
            else:
                average.copy_(value)
        steps = int(self._average_model.n_averaged)
        # Early on the memory is short, so that the random start is soon forgotten.
        get_ema_multi_avg_fn(min(self.decay, steps / (steps + 10)))(averages, latest, None)
        self._average_model.n_averaged += 1
        self._latest_update_step = trainer.global_step

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # A checkpoint may be written before this callback has had its turn in the step.
        self.on_train_batch_end(trainer, pl_module)
        checkpoint["callbacks"][self.state_key] = self.state_dict()
        super().on_save_checkpoint(trainer, pl_module, checkpoint)


def _tensors(module: torch.nn.Module) -> list[torch.Tensor]:
    return [*module.parameters(), *module.buffers()]
