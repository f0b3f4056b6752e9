"""Dice after each stage of `--method flowreg`, beside `--method affine`. Nothing is timed."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.datasets import DEFAULT_DATA, DEFAULT_WORK, load_cases
from benchmarks.scoring import score
from clinmorph.atlas import load_atlas
from clinmorph.io import read_scan
from clinmorph.methods.flowreg.solve import flowreg
from clinmorph.plan import make_plan
from clinmorph.solvers.affine.search import align_affine


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.flowreg_stages", description=__doc__)
    parser.add_argument("--sets", nargs="+", default=["clinical", "simulated", "validation"])
    parser.add_argument("--limit", type=int, metavar="N", help="use the first N scans of each set")
    parser.add_argument("--work", type=Path, default=DEFAULT_WORK, help="keeps the simulated scans")
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    options, atlas = parser.parse_args(arguments), load_atlas()

    print("| Set | Scans | Rigid start | A | A + O | `--method affine` |\n|---|---|---|---|---|---|")
    for dataset in options.sets:
        rows = []
        for case in load_cases(dataset, options.work, options.data, options.limit):
            scan = read_scan(case.image)
            rigid = align_affine(scan, atlas, rigid=True)
            stages = [
                flowreg(scan, atlas, rigid, None, make_plan("flowreg", preset=preset).options)
                for preset in ("affine", None)
            ]
            mappings = rigid, *stages, align_affine(scan, atlas)
            rows.append([score(case, atlas.labels_on(scan.grid, mapping)).dice for mapping in mappings])
        means = " | ".join(f"{mean:.3f}" for mean in np.mean(rows, axis=0))
        print(f"| {dataset} | {len(rows)} | {means} |", flush=True)


if __name__ == "__main__":
    main()
