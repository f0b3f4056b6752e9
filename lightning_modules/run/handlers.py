"""MONAI's training handlers, and a workflow's own network, in a Lightning run."""

from collections.abc import Sequence
from typing import Any

from ignite.engine import Events
from lightning import Callback, Trainer
from monai.engines import Trainer as MonaiTrainer
from torch import nn

from clinmorph.errors import InputError
from lightning_modules.base import BundleModule


class MonaiHandlers(Callback):
    """Fires an Ignite engine's events: a step is an iteration, and `state.metrics` is the last validation's.

    Handlers refer to `network`, the workflow's. It is kept equal to the one that trains.
    """

    def __init__(self, handlers: Sequence[Any], network: nn.Module | None, epoch_length: int) -> None:
        self.handlers, self.network, self.epoch_length = handlers, network, epoch_length

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if trainer.world_size > 1:
            raise InputError("MONAI's handlers run on one device. On several, give Lightning callbacks.")

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        epochs = -(-trainer.max_steps // self.epoch_length)
        self.engine = MonaiTrainer(module.device, epochs, [], self.epoch_length, handlers=self.handlers)
        self.engine.state.iteration = trainer.global_step
        self._fire(Events.STARTED, trainer, module)
        if self.network is not None:  # a CheckpointLoader may have changed it
            module.network.load_state_dict(self.network.state_dict())

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        state = self.engine.state
        state.batch, state.iteration = batch, trainer.global_step + 1
        if state.epoch != (epoch := trainer.global_step // self.epoch_length + 1):
            if state.epoch:
                self._fire(Events.EPOCH_COMPLETED, trainer, module)
            state.epoch = epoch
            self._fire(Events.EPOCH_STARTED, trainer, module)
        self._fire(Events.ITERATION_STARTED, trainer, module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        self.engine.state.output = [{"loss": outputs["loss"].detach()}]  # a list, as MONAI decollates it
        self._fire(Events.ITERATION_COMPLETED, trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._fire(Events.EPOCH_COMPLETED, trainer, module)
        self._fire(Events.COMPLETED, trainer, module)

    def _fire(self, event: Events, trainer: Trainer, module: BundleModule) -> None:
        if self.network is not None:
            self.network.load_state_dict(module.network.state_dict())
        metrics = trainer.callback_metrics.items()
        self.engine.state.metrics |= {
            name.replace("/", "_"): float(value) for name, value in metrics if name.startswith("val/")
        }
        self.engine.fire_event(event)
        trainer.should_stop |= bool(self.engine.should_terminate)
