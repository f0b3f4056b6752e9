"""What fine-tuning gains on a hospital that no bundle has seen.

Four of golghasht's patients tune a bundle and the other three score it, then the reverse. None of these
weights ships.
"""

import contextlib
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import BenchmarkCase, load_cases
from benchmarks.harness.scoring import score
from benchmarks.harness.tables import mean_and_interval, print_table
from clinmorph.io.tables import write_table
from lightning_modules.finetune import DEFAULT_STEPS, finetune

_FIRST_FOLD = 4
_OLD_SCANS = 3


def dice_with(bundle: str | Path, cases: Sequence[BenchmarkCase]) -> list[float]:
    results = (clinmorph.register(case.image, bundle=bundle) for case in cases)
    return [score(case, np.asarray(one.labels)).dice for case, one in zip(cases, results, strict=True)]


def tune(
    bundle: str, cases: Sequence[BenchmarkCase], masks: bool, folder: Path, steps: int, overrides: list[str]
) -> Path:
    """Only the prepared scans outlive a run."""
    shutil.rmtree(folder, ignore_errors=True)
    rows = [
        {"id": case.id, "image": case.image.resolve()}
        | (
            {"ventricles": case.truth.resolve(), "lesions": Path(case.lesions or "").resolve()}
            if masks
            else {}
        )
        for case in cases
    ]
    write_table(folder / "cohort.csv", list(rows[0]), rows)
    overrides = [f"--data.cache={folder.parent / 'cache'}", *overrides]
    with contextlib.redirect_stdout(sys.stderr):
        return finetune(bundle, folder / "cohort.csv", folder / "tuned", steps=steps, overrides=overrides)


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--rows", nargs="+", default=["sparsevm", "sparsevm+masks", "tissue+masks"])
    parser.add_argument("--steps", type=int, default=DEFAULT_STEPS)
    options, overrides = parser.parse_known_args(arguments)
    cases = load_cases("clinical", options.work, options.data)
    old = load_cases("simulated", options.work, options.data, _OLD_SCANS)
    folds = cases[:_FIRST_FOLD], cases[_FIRST_FOLD:]
    lines = []
    for row in options.rows:
        bundle, masks = row.removesuffix("+masks"), row.endswith("+masks")
        after, old_after, minutes = [], [], []
        for scored, trained in (folds, folds[::-1]):
            start = time.process_time()
            folder = options.work / "finetuning" / f"{Path(row).name}-{len(trained)}"
            tuned = tune(bundle, trained, masks, folder, options.steps, overrides)
            minutes.append((time.process_time() - start) / 60)
            after += dice_with(tuned, scored)
            old_after += dice_with(tuned, old)
        before = dice_with(bundle, cases)
        gains = np.subtract(after, before)
        lines.append(
            [
                f"`{bundle}`, {'with masks' if masks else 'scans alone'}",
                f"{np.mean(before):.3f}",
                f"{np.mean(after):.3f}",
                mean_and_interval(gains.tolist(), "+.3f"),
                f"{(gains > 0).sum()} of {len(gains)}",
                f"{np.mean(old_after) - np.mean(dice_with(bundle, old)):+.3f}",
                f"{np.mean(minutes):.0f}",
            ]
        )
    dice = "Ventricle Dice before", "After", "Gain", "Better on"
    print_table(["Fine-tuned", *dice, "Simulated T1", "CPU minutes"], lines)


if __name__ == "__main__":
    exit_with(main)
