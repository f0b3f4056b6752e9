"""Repeat the papers' experiments on our data."""

import argparse
import sys
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import BenchmarkCase, load_cases
from benchmarks.harness.scoring import dice_of
from benchmarks.harness.tables import markdown, mean_and_interval, mean_and_sd
from benchmarks.papers import flowreg_table
from benchmarks.papers.networks import LOSSES, Trainings, mapping_by, start_of
from clinmorph.atlas import load_atlas
from clinmorph.evaluation.deformation import folding_and_spread
from clinmorph.evaluation.statistics import compare
from clinmorph.io import read_scan
from clinmorph.solvers.refinement.fit import refine


def losses(options: argparse.Namespace) -> str:
    """VoxelMorph against SparseVM with SMSE and with SLCC, at equal training, on one slice in seven."""
    networks = {name: partial(Trainings.with_loss, name=name) for name in options.losses}
    return _compared(options, networks, "SparseVM-SLCC", "VoxelMorph")


def window(options: argparse.Namespace) -> str:
    """The same for SLCC's window."""
    windows_mm = options.values or (5, 9, 15, 21)
    networks = {f"{mm:g} mm": partial(Trainings.with_window, window_mm=mm) for mm in windows_mm}
    return _compared(options, networks, "15 mm", "9 mm")


def _compared(
    options: argparse.Namespace, networks: Mapping[str, Callable[[Trainings], str]], *planned: str
) -> str:
    """A column for each seed, and the paper's one comparison."""
    cases = _cases(options, "sparse")
    affine = [dice_of(case, read_scan(case.image), start_of(case)) for case in cases]
    columns = []
    for seed in options.seed:
        bundles = {name: train(_trainings(options, 1200, seed)) for name, train in networks.items()}
        dice = {name: [_dice(case, bundle) for case in cases] for name, bundle in bundles.items()}
        column = {name: mean_and_sd(scores) for name, scores in ({"Affine": affine} | dice).items()}
        if dice.keys() >= set(planned):
            column[" less ".join(planned)] = planned_test(*(dice[name] for name in planned))
        columns.append(column)
    rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    return markdown(["Dice", *(f"Seed {seed}" for seed in options.seed)], rows)


def planned_test(first: list[float], second: list[float]) -> str:
    """It is the only test of its experiment, so its p needs no correction."""
    gains = np.subtract(first, second).tolist()
    p, ahead = compare(gains, larger_is_better=True)["t_test_p"], sum(gain > 0 for gain in gains)
    return f"{mean_and_interval(gains, '+.3f')}, ahead on {ahead} of {len(gains)}, p = {p:.2g}"


def smoothness(options: argparse.Namespace) -> str:
    """Each of those losses against lambda, after a short training, on the validation scans."""
    weights, trainings = options.values or (1, 3, 10, 30), _trainings(options, 300, options.seed[0])
    cases, rows = _cases(options, "sparse-validation"), []
    for name in options.losses:
        bundles = [trainings.with_loss(name, weight) for weight in weights]
        rows.append([name, *(mean_and_sd([_dice(case, bundle) for case in cases]) for bundle in bundles)])
    return markdown(["Dice at lambda", *(f"{weight:g}" for weight in weights)], rows)


def spacing(options: argparse.Namespace) -> str:
    """The refinement's accuracy against the spacing of 1 mm slices."""
    atlas, rows = load_atlas(), []
    for mm in options.values or (1, 3, 5, 7, 9):
        dice = []
        for case in _cases(options, f"sparse-{mm:g}"):
            scan, start = read_scan(case.image), start_of(case)
            dice.append([dice_of(case, scan, mapping) for mapping in (start, refine(scan, atlas, start))])
        rows.append([f"{mm:g}", str(len(dice)), *(mean_and_sd(list(d)) for d in np.transpose(dice))])
    return markdown(["Spacing, mm", "Scans", "Affine Dice", "Refined Dice"], rows)


def alpha(options: argparse.Namespace) -> str:
    """How far FlowReg-O moves the brain, and what that gains, against its Charbonnier exponent."""
    trainings, atlas = _trainings(options, 1500, options.seed[0]), load_atlas()
    bundles = {f"{value:g}": trainings.with_alpha(value) for value in options.values or (0.1, 0.2, 0.45)}
    brain_mm = atlas.grid.to_world(np.argwhere(atlas.brain)[::7])
    found: dict[str, list[tuple[float, float, float]]] = {name: [] for name in ("A alone", *bundles)}
    for case in _cases(options, "sparse-validation"):
        scan, affine = read_scan(case.image), mapping_by(case, "flowreg", preset="affine")
        mappings = (mapping_by(case, bundles=[bundle]) for bundle in bundles.values())
        for name, mapping in zip(found, (affine, *mappings), strict=True):
            to_scan = mapping.inverse()
            flow_mm = np.linalg.norm(affine(to_scan(brain_mm)) - brain_mm, axis=1).mean()
            _, spread = folding_and_spread(to_scan, atlas.grid, atlas.brain)
            found[name].append((dice_of(case, scan, mapping), flow_mm, spread))
    rows = [
        [name, str(len(values)), *(mean_and_sd(list(v)) for v in np.transpose(values))]
        for name, values in found.items()
    ]
    return markdown(["Alpha", "Scans", "Dice", "Mean flow, mm", "SD of the log Jacobian"], rows)


def flowreg(options: argparse.Namespace) -> str:
    """FlowReg's nine measures, for FlowReg-A, A+O, ANTs, Demons, elastix and VoxelMorph."""
    cases = _cases(options, options.set)
    measure = partial(flowreg_table.measured, work=options.work, python=options.peers_python)
    methods = {name: flowreg_table.COLUMNS[name] for name in options.columns}
    return flowreg_table.table(
        {name: [measure(one, case) for case in cases] for name, one in methods.items()}
    )


EXPERIMENTS = {run.__name__: run for run in (losses, smoothness, window, spacing, alpha, flowreg)}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__, limit=True)
    parser.epilog = "\n".join(f"{name:12}{experiment.__doc__}" for name, experiment in EXPERIMENTS.items())
    add = parser.add_argument
    add("experiment", choices=EXPERIMENTS)
    add("--values", type=float, nargs="+", help="the lambdas, windows, spacings or alphas to sweep")
    add("--steps", type=int, help="train each network for so many steps")
    add("--seed", type=int, nargs="+", default=[0], help="of the trainings; losses and window take several")
    add("--losses", nargs="+", choices=LOSSES, default=LOSSES, help="for losses and smoothness")
    add(
        "--columns",
        nargs="+",
        choices=flowreg_table.COLUMNS,
        default=flowreg_table.COLUMNS,
        help="for flowreg",
    )
    add("--set", default="simulated", help="for flowreg: a data set of benchmarks/README.md")
    add("--peers-python", default=sys.executable, help="a Python with antspyx, itk-elastix and SimpleITK")
    options = parser.parse_args(arguments)
    print(EXPERIMENTS[options.experiment](options))


def _cases(options: argparse.Namespace, dataset: str) -> list[BenchmarkCase]:
    return load_cases(dataset, options.work, options.data, options.limit)


def _trainings(options: argparse.Namespace, default_steps: int, seed: int) -> Trainings:
    return Trainings(options.work, options.data, options.steps or default_steps, seed)


def _dice(case: BenchmarkCase, bundle: str) -> float:
    return dice_of(case, read_scan(case.image), mapping_by(case, bundles=[bundle]))


if __name__ == "__main__":
    exit_with(main)
