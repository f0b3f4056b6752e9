"""The callback that keeps a fine-tuning's best checkpoint. Internal."""

from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from lightning_modules.base import BundleModule
from lightning_modules.export import read_checkpoint


class BestCheckpoint(Callback):
    """Its score is stored in the file itself, which may be ahead of the checkpoint that a run resumes."""

    def __init__(self, path: Path) -> None:
        self.path, self.score = path, float("-inf")

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        score = float("-inf")
        if trainer.is_global_zero and trainer.global_step == 0:
            self.path.unlink(missing_ok=True)  # an earlier run's
        elif trainer.is_global_zero and self.path.is_file():
            score = read_checkpoint(self.path)["callbacks"][self.state_key]["score"]
        self.score = trainer.strategy.broadcast(score)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, BundleModule)
        logged = (trainer.callback_metrics.get(f"val/{name}") for name in module.scores)
        score = next((float(value) for value in logged if value is not None), float("-inf"))
        if score > self.score:
            self.score, partial = score, self.path.with_name("best.partial")
            trainer.save_checkpoint(partial, weights_only=False)  # every rank takes part; rank 0 writes
            if trainer.is_global_zero:
                partial.replace(self.path)

    def state_dict(self) -> dict[str, Any]:
        return {"score": self.score}
