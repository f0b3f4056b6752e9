"""Repeat the papers' experiments on our data."""

import argparse
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import BenchmarkCase, load_cases
from benchmarks.harness.scoring import dice_of
from benchmarks.harness.tables import markdown, mean_and_sd
from benchmarks.papers.networks import LOSSES, Trainings
from clinmorph.atlas import load_atlas
from clinmorph.errors import InputError
from clinmorph.evaluation import summary
from clinmorph.evaluation.deformation import folding_and_spread
from clinmorph.evaluation.outputs import evaluate
from clinmorph.io import read_scan
from clinmorph.io.tables import write_table
from clinmorph.solvers.affine.search import align_affine
from clinmorph.solvers.refinement.fit import refine


def losses(options: argparse.Namespace) -> str:
    """VoxelMorph against SparseVM with SMSE and with SLCC, at equal training, on one slice in seven."""
    bundles = _bundles(options, {name: partial(_trainings(options, 1200).with_loss, name) for name in LOSSES})
    methods = {"affine": {"method": "affine"}} | {name: {"bundle": path} for name, path in bundles.items()}
    return _compare(options, "sparse", methods)


def smoothness(options: argparse.Namespace) -> str:
    """Each of those losses against lambda, after a short training, on the validation scans."""
    weights, trainings = options.values or (1, 3, 10, 30), _trainings(options, 300)
    cases, rows = _cases(options, "sparse-validation"), []
    for name in LOSSES:
        rows.append([name])
        for weight in weights:
            bundle = trainings.with_loss(name, weight)
            results = ((case, clinmorph.register(case.image, bundle=bundle)) for case in cases)
            rows[-1].append(
                mean_and_sd([dice_of(case, found.scan, found.mapping) for case, found in results])
            )
    return markdown(["Dice at lambda", *(f"{weight:g}" for weight in weights)], rows)


def window(options: argparse.Namespace) -> str:
    """The refinement's accuracy against SLCC's window, on one slice in seven."""
    windows_mm, atlas = options.values or (5, 9, 15, 21, 31), load_atlas()
    dice = []
    for case in _cases(options, "sparse"):
        scan = read_scan(case.image)
        start = align_affine(scan, atlas)
        dice.append([dice_of(case, scan, refine(scan, atlas, start, mm)) for mm in windows_mm])
    by_window = np.transpose(dice)
    wins = np.bincount(by_window.argmax(axis=0), minlength=len(windows_mm))
    rows = [
        [f"{mm:g}", mean_and_sd(list(scores)), f"{won} of {len(dice)}"]
        for mm, scores, won in zip(windows_mm, by_window, wins, strict=True)
    ]
    return markdown(["Window, mm", "Dice", "Best on"], rows)


def spacing(options: argparse.Namespace) -> str:
    """The refinement's accuracy against the spacing of 1 mm slices."""
    atlas, rows = load_atlas(), []
    for mm in options.values or (1, 3, 5, 7, 9):
        dice = []
        for case in _cases(options, f"sparse-{mm:g}"):
            scan = read_scan(case.image)
            start = align_affine(scan, atlas)
            dice.append([dice_of(case, scan, mapping) for mapping in (start, refine(scan, atlas, start))])
        rows.append([f"{mm:g}", str(len(dice)), *(mean_and_sd(list(d)) for d in np.transpose(dice))])
    return markdown(["Spacing, mm", "Scans", "Affine Dice", "Refined Dice"], rows)


def alpha(options: argparse.Namespace) -> str:
    """How far FlowReg-O moves the brain, and what that gains, against its Charbonnier exponent."""
    train = partial(_trainings(options, 600).with_alpha, smoothness_weight=options.flow_lambda)
    alphas = options.values or (0.1, 0.2, 0.3, 0.45)
    bundles = _bundles(options, {f"{value:g}": partial(train, value) for value in alphas})
    atlas = load_atlas()
    brain_mm = atlas.grid.to_world(np.argwhere(atlas.brain)[::7])
    found: dict[str, list[tuple[float, float, float]]] = {name: [] for name in ("A alone", *bundles)}
    for case in _cases(options, "validation"):
        affine = clinmorph.register(case.image, method="flowreg", preset="affine")
        results = (clinmorph.register(case.image, bundle=bundle) for bundle in bundles.values())
        for name, result in zip(found, (affine, *results), strict=True):
            to_scan = result.mapping.inverse()
            flow_mm = np.linalg.norm(affine.mapping(to_scan(brain_mm)) - brain_mm, axis=1).mean()
            _, spread = folding_and_spread(to_scan, atlas.grid, atlas.brain)
            found[name].append((dice_of(case, result.scan, result.mapping), flow_mm, spread))
    rows = [
        [name, str(len(values)), *(mean_and_sd(list(v)) for v in np.transpose(values))]
        for name, values in found.items()
    ]
    return markdown(["Alpha", "Scans", "Dice", "Mean flow, mm", "SD of the log Jacobian"], rows)


def flowreg(options: argparse.Namespace) -> str:
    """FlowReg-A against FlowReg-A+O on the nine measures."""
    methods = {"A": {"method": "flowreg", "preset": "affine"}, "A+O": {"method": "flowreg"}}
    return "\n\n".join(_compare(options, dataset, methods) for dataset in ("simulated", "clinical"))


EXPERIMENTS = {run.__name__: run for run in (losses, smoothness, window, spacing, alpha, flowreg)}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__, limit=True)
    parser.epilog = "\n".join(f"{name:12}{experiment.__doc__}" for name, experiment in EXPERIMENTS.items())
    add = parser.add_argument
    add("experiment", choices=EXPERIMENTS)
    add("--values", type=float, nargs="+", help="the lambdas, windows, spacings or alphas to sweep")
    add("--steps", type=int, help="train each network for so many steps")
    add("--flow-lambda", type=float, default=0.025, help="for alpha: the shipped 0.025, or the paper's 0.5")
    add("--seed", type=int, default=0, help="of the networks' first weights and of their examples")
    add("--bundles", nargs="+", help="bundles to use instead of training, in the table's order; - skips one")
    options = parser.parse_args(arguments)
    print(EXPERIMENTS[options.experiment](options))


def _cases(options: argparse.Namespace, dataset: str) -> list[BenchmarkCase]:
    return load_cases(dataset, options.work, options.data, options.limit)


def _trainings(options: argparse.Namespace, default_steps: int) -> Trainings:
    return Trainings(options.work, options.data, options.steps or default_steps, options.seed)


def _bundles(options: argparse.Namespace, trainers: dict[str, Callable[[], str]]) -> dict[str, str]:
    """The bundles that were given, or else one from each trainer."""
    if not options.bundles:
        return {name: train() for name, train in trainers.items()}
    if len(options.bundles) != len(trainers):
        raise InputError(f"--bundles needs one bundle for each of {', '.join(trainers)}.")
    return {name: path for name, path in zip(trainers, options.bundles, strict=True) if path != "-"}


def _compare(options: argparse.Namespace, dataset: str, methods: dict[str, Any]) -> str:
    """Register a data set by each method, and hand the folders to `clinmorph evaluate`."""
    cases = _cases(options, dataset)
    folder = options.work / "papers" / f"{options.experiment}-{dataset}-{len(cases)}-seed-{options.seed}"
    for case in cases:
        for name, settings in methods.items():
            clinmorph.register(case.image, **settings).save(folder / name / case.id)
    _write_truth(cases, folder / "cohort.csv")
    evaluation, table = evaluate(
        [folder / name for name in methods], folder / "evaluation", folder / "cohort.csv"
    )
    rows = [
        [
            f"{pair['method']} against {pair['against']}",
            f"{pair['mean_difference']:+.3f}",
            " to ".join(summary.number(pair[end], "+.3f") for end in ("ci95_low", "ci95_high")),
            f"{pair['share_improved']:.0%}",
            *(summary.number(pair[test], ".2g") for test in ("t_test_p_holm", "wilcoxon_p_holm")),
        ]
        for pair in summary.comparisons(evaluation)
        if pair["measure"] == "dice"
    ]
    paired = markdown(["Dice", "Difference", "95% interval", "Improved", "t-test p", "Wilcoxon p"], rows)
    return f"### {dataset}\n\n{table}\n{paired}\n\nThe full report: {folder / 'evaluation' / 'report.html'}"


def _write_truth(cases: Sequence[BenchmarkCase], path: Path) -> None:
    rows = []
    for case in cases:
        files = {"image": case.image, "ventricles" if case.ventricles_only else "labels": case.truth}
        files |= {"lesions": case.lesions} if case.lesions else {}
        rows.append({"id": case.id} | {column: os.path.abspath(file) for column, file in files.items()})
    write_table(path, list(rows[0]), rows)


if __name__ == "__main__":
    exit_with(main)
