"""Training speed, and the share of a step spent waiting for data.

Other options, such as --devices 2, go to `clinmorph train`.
"""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Callback, LightningModule, Trainer

from benchmarks.harness.command import exit_with, parser_for
from clinmorph.io.cohorts import read_cohort
from clinmorph.io.tables import write_table
from lightning_modules.train import Run

_WARM_UP_STEPS = 3


class StepTimer(Callback):
    """Prints a table row. All the time between two steps counts as loading, Lightning's own too."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.starts: list[float] = []
        self.ends: list[float] = []

    def on_train_batch_start(self, *_: Any) -> None:
        self.starts.append(time.perf_counter())

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any) -> None:
        float(outputs["loss"])  # waits for a GPU to finish
        self.ends.append(time.perf_counter())

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        starts, ends = np.array(self.starts[_WARM_UP_STEPS:]), np.array(self.ends[_WARM_UP_STEPS - 1 :])
        step_seconds, loading_seconds = np.diff(ends).mean(), (starts - ends[:-1]).mean()
        examples = trainer.world_size * trainer.datamodule.batch_size  # type: ignore[attr-defined]
        if trainer.is_global_zero:
            print(
                f"| {self.name} | {trainer.world_size} | {step_seconds:.3f} | {examples / step_seconds:.1f} "
                f"| {loading_seconds / step_seconds:.1%} |",
                flush=True,
            )


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--recipes", nargs="+", type=Path, default=[Path("configs/sparsevm.yaml")])
    parser.add_argument("--steps", type=int, default=30, help="timed steps")
    parser.add_argument("--cohort", type=Path, help="default: ixi")
    parser.add_argument(
        "--scans", type=int, default=3, help="of the cohort; those with labels are synthesised"
    )
    options, overrides = parser.parse_known_args(arguments)

    cases = read_cohort(options.cohort or options.data / "ixi")[: options.scans]
    table = options.work / "throughput.csv"
    rows = [{"id": case.id, "image": case.image, **case.files} for case in cases]
    rows = [row | {key: str(Path(str(row[key])).resolve()) for key in row.keys() - {"id"}} for row in rows]
    write_table(table, list({key: None for row in rows for key in row}), rows)

    print("| Recipe | Devices | Seconds a step | Examples a second | Loading |\n|---|---|---|---|---|")
    for recipe in options.recipes:
        with tempfile.TemporaryDirectory() as output:
            settings = {
                "config": recipe,
                "output": output,
                "data.cohorts": json.dumps([{"path": str(table), "copies": 4, "synthesise": True}]),
                "data.cache": options.work / "training-cache",
                "checkpoint_steps": 10**9,
                "trainer.max_steps": options.steps + _WARM_UP_STEPS,
                "trainer.limit_val_batches": 0,
                "trainer.enable_progress_bar": False,
            }
            run = Run([*(f"--{name}={value}" for name, value in settings.items()), *overrides])
            run.trainer.callbacks.append(StepTimer(recipe.stem))  # type: ignore[attr-defined]
            run.fit()


if __name__ == "__main__":
    exit_with(main)
