"""Take the default pipeline apart."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.scoring import dice_of
from benchmarks.harness.tables import print_table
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
    visit, start = pipeline.align(visit, plan)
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
    parser = parser_for(__doc__, limit=True, sets=["validation", "clinical", "simulated"])
    options, atlas = parser.parse_args(), load_atlas()
    dice: dict[str, dict[str, list[float]]] = {}
    for dataset in options.sets:
        for case in load_cases(dataset, options.work, options.data, options.limit):
            scan = read_scan(case.image)
            for name, mapping in variants(scan, atlas):
                dice.setdefault(name, {}).setdefault(dataset, []).append(dice_of(case, scan, mapping))
    headers = [f"{dataset} (n={len(values)})" for dataset, values in dice["The default"].items()]
    rows = ([name, *(f"{np.mean(own):.3f}" for own in by_set.values())] for name, by_set in dice.items())
    print_table(["Dice", *headers], rows)


if __name__ == "__main__":
    exit_with(main)
