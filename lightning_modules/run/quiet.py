"""Keep Lightning's banners, and its warnings about choices made here on purpose, off the screen."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning import Callback, LightningModule, Trainer

_EXPECTED_WARNINGS = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    ".*resuming from a checkpoint that ended",
    "Checkpoint directory .* exists and is not empty",
    ".*isinstance.treespec, LeafSpec",
    "Grad strides do not match",
)


class QuietRanks(Callback):
    """A spawned process does not inherit its parent's warning filters."""

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        _ignore_expected_warnings()


def _ignore_expected_warnings() -> None:
    for message in _EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", message)


@contextmanager
def quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        _ignore_expected_warnings()
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
