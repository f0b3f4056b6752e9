"""The trainer that a bundle's `configs/train.json` names: `clinmorph train` on the bundle's recipe."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from clinmorph.errors import InputError
from clinmorph.zoo import find_bundle, read_metadata
from lightning_modules.finetune import finetune
from lightning_modules.recipes import bundle_config
from lightning_modules.train import train


@dataclass
class BundleTrainer:
    """Train on the raw scans of `dataset_dir`, and write a new bundle to `output_dir`.

    Args:
        device: `auto`, `cpu`, `cuda` or `cuda:N`.
        steps: left out, fine-tuning's default, or the recipe's from random weights.
        pretrained: fine-tune the bundle's weights. Otherwise start from random ones.
        overrides: further arguments of `clinmorph train`, such as `["--devices", "4"]`.
    """

    bundle_root: str
    dataset_dir: str
    output_dir: str
    device: str | torch.device = "auto"
    steps: int | None = None
    pretrained: bool = True
    overrides: Sequence[str] = ()

    def run(self) -> Path:
        folder, output = find_bundle(Path(self.bundle_root)), str(self.output_dir)
        accelerator, _, index = str(self.device).partition(":")
        arguments = ["--trainer.accelerator", accelerator]
        if accelerator == "cuda" and index:
            arguments += ["--trainer.devices", f"[{index}]"]
        arguments += map(str, self.overrides)
        if self.pretrained:
            options: dict[str, Any] = {} if self.steps is None else {"steps": self.steps}
            return finetune(folder, str(self.dataset_dir), output, overrides=arguments, **options)
        if Path(output).resolve() == folder:
            raise InputError(f"{output} is the bundle itself. Choose another output_dir.")
        config = bundle_config(folder, str(Path(str(self.dataset_dir)).resolve()))
        config["card"] = {
            "summary": f"The recipe of {read_metadata(folder)['name']}, trained on another cohort."
        }
        if self.steps is not None:
            config["trainer"].update(max_steps=self.steps, val_check_interval=max(self.steps // 5, 1))
        return train(["--config", json.dumps(config), "--output", output, *arguments])
