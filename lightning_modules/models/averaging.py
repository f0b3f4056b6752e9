"""A moving average of the weights, which validation and checkpoints get. Internal."""

from functools import partial
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor


class MovingAverage(WeightAveraging):
    def __init__(self, decay: float) -> None:
        super().__init__(avg_fn=partial(_averaged, decay))

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # A checkpoint may be written before this callback has had its turn in the step.
        self.on_train_batch_end(trainer, pl_module, None, None, 0)
        checkpoint["callbacks"][self.state_key] = self.state_dict()
        super().on_save_checkpoint(trainer, pl_module, checkpoint)


def _averaged(decay: float, average: Tensor, latest: Tensor, steps: Tensor | int) -> Tensor:
    """Early on the memory is short, so that the random start is soon forgotten."""
    if not latest.is_floating_point():
        return latest
    return average.lerp(latest, 1 - min(decay, int(steps) / (int(steps) + 10)))
