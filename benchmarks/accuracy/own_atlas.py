"""What an atlas of a hospital's own FLAIR scans costs, in ventricle Dice on its other patients.

Four of golghasht's patients make the atlas and fine-tune networks to it, with no masks, and the other three
score them. Then the last four make them, and the first three score. None of this ships.
"""

from pathlib import Path

import numpy as np

import clinmorph
from benchmarks.accuracy.finetuning import tune
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import BenchmarkCase, load_cases
from benchmarks.harness.scoring import score
from benchmarks.harness.tables import mean_and_interval, print_table
from clinmorph.atlas.model import save_atlas
from clinmorph.atlas_building.build import build_atlas
from clinmorph.io.cohorts import Case
from lightning_modules.finetune import DEFAULT_STEPS

_SCANS_AN_ATLAS = 4
_NETWORKS = (("SparseVM", "sparsevm", "sparsevm"), ("FlowReg", "flowreg", "flowreg_o"))


def dice_of(case: BenchmarkCase, method: str, atlas: Path | None = None, bundle: Path | None = None) -> float:
    result = clinmorph.register(case.image, method=method, atlas=atlas, bundle=bundle)
    return score(case, np.asarray(result.labels)).dice


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--steps", type=int, default=DEFAULT_STEPS, help="of each fine-tuning, or 0 for none")
    options, overrides = parser.parse_known_args(arguments)
    cases = load_cases("clinical", options.work, options.data)
    # For each row, the Dice of each scan with the shipped atlas and bundles, and with the cohort's own.
    rows: dict[str, list[tuple[float, float]]] = {}
    for number, order in enumerate((cases, cases[::-1]), 1):
        own, others = order[:_SCANS_AN_ATLAS], order[_SCANS_AN_ATLAS:]
        atlas = options.work / "own_atlas" / f"atlas-{number}"
        built, origin = build_atlas([Case(case.id, case.image) for case in own])
        save_atlas(built, atlas, origin, overwrite=True)
        runs: list[tuple[str, str, Path | None]] = [("Default", "auto", None)]
        for name, method, start in _NETWORKS:
            runs.append((f"{name} as it ships", method, None))
            if options.steps:
                work = atlas.with_name(f"{start}-{number}")
                tuned = tune(start, own, False, work, options.steps, [f"--atlas={atlas}", *overrides])
                runs.append((f"{name} with `{start}` fine-tuned to the atlas", method, tuned))
        for case in others:
            shipped = {method: dice_of(case, method) for method in {run[1] for run in runs}}
            for name, method, bundle in runs:
                rows.setdefault(name, []).append((shipped[method], dice_of(case, method, atlas, bundle)))
    lines = (
        [
            name,
            *(f"{mean:.3f}" for mean in np.mean(pairs, 0)),
            mean_and_interval([b - a for a, b in pairs], "+.3f"),
        ]
        for name, pairs in rows.items()
    )
    print_table(["Ventricle Dice", "Shipped atlas and bundles", "Own atlas", "Change"], lines)


if __name__ == "__main__":
    exit_with(main)
