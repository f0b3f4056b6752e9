"""A tiny cohort and recipe, and callbacks that watch a training from inside."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import torch
from lightning import Callback

from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.geometry import Grid, Mapping, resample, resample_labels
from clinmorph.io import write_image
from lightning_modules.run.configs import CONFIGS

TINY = [
    f"--config={CONFIGS / 'sparsevm.yaml'}",
    *(
        f"--model.network.init_args.{setting}"
        for setting in (
            "spacing_mm=8",
            "encoder=[8,8]",
            "decoder=[8]",
            "head=[8]",
            "convolutions=1",
            "second_pass=[8]",
        )
    ),
    "--model.dice_points=500",
    "--data.spacing_mm=8",
    "--trainer.precision=32-true",
    "--trainer.accelerator=cpu",
    "--trainer.enable_progress_bar=false",
]


def weights(folder):
    return torch.load(Path(folder, "models/model.pt"), weights_only=True)


def callback(name, **arguments):
    definition = {"class_path": f"tests.training_fixtures.{name}", "init_args": arguments}
    return f"--trainer.callbacks+={json.dumps(definition)}"


def write_cohort(folder):
    """Six bent copies of the atlas. Of the three held out, one has labels, one ventricles, one neither."""
    atlas, rng = load_atlas(), np.random.default_rng(0)
    grid = Grid.centred((48, 56, 30), (4, 4, 6), (0, -18, 8))
    coarse = grid.with_spacing(40.0)
    rows = ["id,image,labels,ventricles,split"]
    for number in range(6):
        name = f"Roe{number}"
        bend = Mapping.from_displacement(coarse, rng.normal(scale=3, size=(*coarse.shape, 3)))
        labels = resample_labels(atlas.labels, atlas.grid, grid, bend)
        write_image(folder / f"{name}.nii", resample(atlas.image.data, atlas.grid, grid, bend), grid)
        write_image(folder / f"{name}_labels.nii", labels, grid)
        write_image(folder / f"{name}_ventricles.nii", np.isin(labels, VENTRICLE_IDS), grid)
        masks = [f"{name}_labels.nii,", f",{name}_ventricles.nii", ","][number % 3]
        rows.append(f"{name},{name}.nii,{masks},{'train' if number < 3 else 'val'}")
    (folder / "cohort.csv").write_text("\n".join(rows))
    return folder


class Interrupt(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise OSError("the power failed")


class Spoil(Callback):
    def __init__(self, step: int, size: float = 1.0):
        self.step, self.size = step, size

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == self.step:
            for weight in module.parameters():
                weight.data += self.size * torch.randn_like(weight)


class Recorder(Callback):
    """Saves what its rank saw, computed and wrote."""

    def __init__(self, folder: str):
        self.folder = folder
        self.seen = {name: [] for name in ("indices", "seeds", "losses", "logged", "gradients", "written")}

    def setup(self, trainer, module, stage):
        def watch(event, arguments):
            if event == "os.rename" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
                self.seen["written"].append(str(arguments[0]))

        if trainer.world_size > 1:  # a hook cannot be removed, so not in the tests' own process
            sys.addaudithook(watch)

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen["gradients"].append(torch.cat([weight.grad.flatten() for weight in module.parameters()]))

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.seen["indices"].append(batch["index"].tolist())
        self.seen["seeds"].append(batch["seed"].tolist())
        self.seen["losses"].append(float(outputs["loss"]))
        self.seen["logged"].append(float(trainer.callback_metrics["train/loss"]))

    def teardown(self, trainer, module, stage):
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items() if "val/" in name}
        record = {**self.seen, "weights": module.network.state_dict(), "validation": metrics}
        torch.save(record, Path(self.folder) / f"{trainer.global_rank}-of-{trainer.world_size}.pt")
