"""Take the default pipeline apart: `python -m benchmarks.ablation`."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.datasets import DEFAULT_DATA, DEFAULT_WORK, load_cases
from benchmarks.scoring import score
from clinmorph import pipeline
from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Mapping, Scan
from clinmorph.io import read_scan
from clinmorph.methods.auto import LEVELS, guide
from clinmorph.plan import make_plan
from clinmorph.solvers.refinement.fit import refine
from clinmorph.visit import Visit


def variants(scan: Scan, atlas: Atlas) -> Iterator[tuple[str, Mapping]]:
    visit, plan = Visit(scan, scan), make_plan("sparsevm")
    start = pipeline.align(visit, plan)
    found = pipeline.segment(visit, plan, start)
    assert found is not None
    stack, tissues = found.stack, guide(found)
    for name, levels, given in (
        ("The default", LEVELS, tissues),
        ("without the intensity term", [replace(level, intensity=0.0) for level in LEVELS], tissues),
        ("without emphasis on small structures", LEVELS, replace(tissues, emphasis=(1.0,) * len(TISSUES))),
        ("without the lesion class", LEVELS, replace(tissues, lesions=None)),
        ("without the finest level", LEVELS[:-1], tissues),
    ):
        yield name, refine(stack, atlas, start, levels=levels, tissues=given)
    yield "without the tissue network (intensity alone)", refine(scan, atlas, start)
    sparsevm = pipeline.deform(visit, plan, start, found)
    yield (
        "with SparseVM as the refinement's start",
        refine(stack, atlas, sparsevm, levels=LEVELS[1:], tissues=tissues),
    )
    yield "The affine step alone", start


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--sets", nargs="+", default=["validation", "clinical", "simulated"])
    parser.add_argument("--limit", type=int, help="use the first N scans of each set")
    parser.add_argument("--work", type=Path, default=DEFAULT_WORK)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    options, atlas = parser.parse_args(), load_atlas()
    dice: dict[str, dict[str, list[float]]] = {}
    for dataset in options.sets:
        for case in load_cases(dataset, options.work, options.data, options.limit):
            scan = read_scan(case.image)
            for name, mapping in variants(scan, atlas):
                labels = atlas.labels_on(scan.grid, mapping)
                dice.setdefault(name, {}).setdefault(dataset, []).append(score(case, labels).dice)
    headers = [f"{dataset} (n={len(values)})" for dataset, values in dice["The default"].items()]
    print(f"| Dice | {' | '.join(headers)} |\n|---|{'---|' * len(headers)}")
    for name, by_set in dice.items():
        print(f"| {name} | {' | '.join(f'{np.mean(values):.3f}' for values in by_set.values())} |")


if __name__ == "__main__":
    main()
