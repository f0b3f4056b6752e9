"""The patch method with its confidence masks against without them, on the same scans and affine starts.

python -m benchmarks.patch_masks --sets simulated sparse
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.datasets import DEFAULT_DATA, DEFAULT_WORK, BenchmarkCase, load_cases
from benchmarks.scoring import score
from clinmorph.atlas import load_atlas
from clinmorph.evaluation.statistics import compare
from clinmorph.geometry import resample_labels
from clinmorph.io import read_scan
from clinmorph.methods.options import Options
from clinmorph.methods.patch.presets import DEFAULT, PRESETS, Preset
from clinmorph.methods.patch.solve import run_preset
from clinmorph.solvers.affine.search import align_affine


def dice_three_ways(case: BenchmarkCase, preset: Preset) -> list[float]:
    """After the affine step, without masks, and with them."""
    atlas, scan = load_atlas(), read_scan(case.image)
    start = align_affine(scan, atlas)
    mappings = start, *(run_preset(scan, atlas, start, preset, Options(), masks) for masks in (False, True))
    return [score(case, resample_labels(atlas.labels, atlas.grid, scan.grid, m)).dice for m in mappings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sets", nargs="+", default=["simulated", "sparse"])
    parser.add_argument("--preset", choices=PRESETS)
    parser.add_argument("--limit", type=int)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    parser.add_argument("--work", type=Path, default=DEFAULT_WORK)
    options = parser.parse_args()
    preset = PRESETS[options.preset] if options.preset else DEFAULT

    print("| Set | Scans | Affine | Without masks | With masks | Gain (95% interval) | Better | Wilcoxon p |")
    print("|---" * 8 + "|")
    for name in options.sets:
        cases = load_cases(name, options.work, options.data, options.limit)
        dice = np.array([dice_three_ways(case, preset) for case in cases])
        test = compare((dice[:, 2] - dice[:, 1]).tolist(), larger_is_better=True)
        means = " | ".join(f"{mean:.3f}" for mean in dice.mean(axis=0))
        gain = f"{test['mean_difference']:+.4f} ({test['ci95_low']:+.4f} to {test['ci95_high']:+.4f})"
        better, p_value = f"{test['share_improved']:.0%}", f"{test['wilcoxon_p']:.2g}"
        print(f"| {name} | {len(cases)} | {means} | {gain} | {better} | {p_value} |", flush=True)


if __name__ == "__main__":
    main()
