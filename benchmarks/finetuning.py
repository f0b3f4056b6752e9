"""What fine-tuning gains on a hospital that no bundle has seen: `python -m benchmarks.finetuning`.

Four of golghasht's patients tune a bundle and the other three score it, then the reverse. None of these
weights ships.
"""

import argparse
import contextlib
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import clinmorph
from benchmarks.datasets import DEFAULT_DATA, DEFAULT_WORK, BenchmarkCase, load_cases
from benchmarks.scoring import score
from benchmarks.table import markdown, mean_and_interval
from clinmorph.io.tables import write_table
from lightning_modules.finetune import DEFAULT_STEPS, finetune

_FIRST_FOLD = 4
_OLD_SCANS = 3


def dice_of(bundle: str | Path, cases: Sequence[BenchmarkCase]) -> list[float]:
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
    parser = argparse.ArgumentParser(
        "python -m benchmarks.finetuning", description=__doc__, allow_abbrev=False
    )
    parser.add_argument("--rows", nargs="+", default=["sparsevm", "sparsevm+masks", "tissue+masks"])
    parser.add_argument("--steps", type=int, default=DEFAULT_STEPS)
    parser.add_argument("--work", type=Path, default=DEFAULT_WORK)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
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
            after += dice_of(tuned, scored)
            old_after += dice_of(tuned, old)
        before = dice_of(bundle, cases)
        gains = np.subtract(after, before)
        lines.append(
            [
                f"`{bundle}`, {'with masks' if masks else 'scans alone'}",
                f"{np.mean(before):.3f}",
                f"{np.mean(after):.3f}",
                mean_and_interval(gains.tolist(), "+.3f"),
                f"{(gains > 0).sum()} of {len(gains)}",
                f"{np.mean(old_after) - np.mean(dice_of(bundle, old)):+.3f}",
                f"{np.mean(minutes):.0f}",
            ]
        )
    header = (
        "Fine-tuned",
        "Ventricle Dice before",
        "After",
        "Gain",
        "Better on",
        "Simulated T1",
        "CPU minutes",
    )
    print(markdown(header, lines))


if __name__ == "__main__":
    main()
