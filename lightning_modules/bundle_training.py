"""The trainer that a bundle's `configs/train.json` names: `clinmorph train` on the bundle's recipe.

The config's keys are the arguments of `BundleTrainer`. `network_def` is the network, and with `pretrained`
false it may have another size. `train#dataset#data` lists the scans, `train#trainer#max_epochs` counts the
epochs, and `train#inferer` must stay a `SimpleInferer`. `train#handlers` takes MONAI's, such as
`StatsHandler` and `CheckpointSaver`, on one device.
"""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning import Callback
from monai.inferers import SimpleInferer
from torch import nn

from clinmorph.errors import InputError
from clinmorph.io.cohorts import read_cohort
from clinmorph.io.cohorts.case import COMPANIONS
from clinmorph.io.tables import write_table
from clinmorph.zoo import find_bundle, load_network, read_metadata
from clinmorph.zoo.catalogue import METADATA
from clinmorph.zoo.writing import network_definition
from lightning_modules.finetune import DEFAULT_STEPS, finetune
from lightning_modules.run.handlers import MonaiHandlers
from lightning_modules.run.recipes import bundle_config
from lightning_modules.train import train

__all__ = ["BundleTrainer", "list_cases"]

_DEFAULT_EPOCHS = 5


def list_cases(cohort: str | os.PathLike[str], missing_ok: bool = False) -> list[dict[str, str]]:
    """The scans of a folder or a table as a MONAI data list, whose keys are a cohort table's columns."""
    if missing_ok and not os.path.exists(cohort):
        return []
    return [
        {**case.fields, "id": case.id, "image": str(case.image)}
        | {kind: str(path) for kind, path in case.files.items()}
        for case in read_cohort(cohort)
    ]


@dataclass
class BundleTrainer:
    """Train on raw scans, and write a new bundle to `output_dir`.

    Args:
        dataset_dir: the scans, unless there is a `dataset`.
        device: `auto`, `cpu`, `cuda` or `cuda:N`.
        steps: replaces `max_epochs` times `epoch_length`.
        pretrained: fine-tune the bundle's weights. Otherwise start from random ones.
        overrides: further arguments of `clinmorph train`, such as `["--devices", "4"]`.
        epoch_length: steps an epoch. Left out, five epochs make fine-tuning's default, or the recipe's steps.
        network: its arguments replace the bundle's, and it ends with the trained weights.
        dataset: its `data` lists the scans, as `list_cases` does. The recipe holds their transforms.
        inferer: a `SimpleInferer`: the losses need the network's own output for a whole sample.
        train_handlers: MONAI's handlers, or Lightning's callbacks.
    """

    bundle_root: str
    dataset_dir: str
    output_dir: str
    device: str | torch.device = "auto"
    steps: int | None = None
    pretrained: bool = True
    overrides: Sequence[str] = ()
    max_epochs: int = _DEFAULT_EPOCHS
    epoch_length: int | None = None
    network: nn.Module | None = None
    dataset: Any = None
    inferer: Any = None
    train_handlers: Sequence[Any] = ()

    def run(self) -> Path:
        folder, output = find_bundle(Path(self.bundle_root)), str(self.output_dir)
        self._check(folder)
        with self._cohort() as cohort:
            config = bundle_config(folder, cohort)
            usual_steps = (
                DEFAULT_STEPS if self.pretrained else config["trainer"].get("max_steps", DEFAULT_STEPS)
            )
            usual_steps = usual_steps if self.steps is None else self.steps
            epoch_length = self.epoch_length or max(usual_steps // _DEFAULT_EPOCHS, 1)
            steps = self.max_epochs * epoch_length if self.steps is None else self.steps
            arguments, callbacks = self._arguments(), self._callbacks(epoch_length)
            if self.epoch_length or not self.pretrained:
                arguments.insert(0, f"--trainer.val_check_interval={epoch_length}")
            if self.pretrained:
                trained = finetune(
                    folder, cohort, output, steps=steps, overrides=arguments, callbacks=callbacks
                )
            else:
                summary = f"The recipe of {read_metadata(folder)['name']}, trained on another cohort."
                config |= {"output": output, "card": {"summary": summary}}
                config["trainer"]["max_steps"] = steps
                trained = train(["--config", json.dumps(config), *arguments], callbacks=callbacks)
        # Other ranks, and a run that only fills the cache, end before there is a bundle.
        if self.network is not None and (trained / METADATA).is_file():
            self.network.load_state_dict(load_network(trained)[0].state_dict())
        return trained

    def _check(self, folder: Path) -> None:
        if Path(self.output_dir).resolve() == folder:
            raise InputError(f"{self.output_dir} is the bundle itself. Choose another output_dir.")
        if self.inferer is not None and type(self.inferer) is not SimpleInferer:
            raise InputError(f"train::inferer must be a SimpleInferer, not a {type(self.inferer).__name__}.")
        if self.dataset is not None and not len(self.dataset):
            raise InputError(f"train::dataset holds no scan. Does {self.dataset_dir} exist?")
        transform = getattr(self.dataset, "transform", None)
        if transform is not None and getattr(transform, "transforms", True):
            raise InputError(
                "train::dataset takes no transform. List it in the recipe's data, through `overrides`."
            )

    def _arguments(self) -> list[str]:
        accelerator, _, index = str(self.device).partition(":")
        arguments = [f"--trainer.accelerator={accelerator}"]
        if accelerator == "cuda" and index:
            arguments.append(f"--trainer.devices=[{index}]")
        if self.network is not None:
            given = network_definition(self.network)
            arguments.append(
                f"--model.network={json.dumps({'class_path': given.pop('_target_'), 'init_args': given})}"
            )
        return [*arguments, *map(str, self.overrides)]

    def _callbacks(self, epoch_length: int) -> list[Callback]:
        callbacks = [handler for handler in self.train_handlers if isinstance(handler, Callback)]
        handlers = [handler for handler in self.train_handlers if not isinstance(handler, Callback)]
        return [*callbacks, MonaiHandlers(handlers, self.network, epoch_length)] if handlers else callbacks

    @contextmanager
    def _cohort(self) -> Iterator[str]:
        """The data list as a table. It names patients' files, so it is not kept with the output."""
        if self.dataset is None:
            yield str(Path(self.dataset_dir).resolve())
            return
        paths = ("image", "label", *COMPANIONS)
        rows = [
            {key: os.path.abspath(cell) if key in paths and cell else cell for key, cell in item.items()}
            for item in self.dataset.data
        ]
        with TemporaryDirectory() as scratch:
            table = os.path.join(scratch, "dataset.csv")
            write_table(table, sorted({"image"}.union(*rows)), rows)
            yield table
