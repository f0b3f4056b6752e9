"""The patch method with its confidence masks against without them, on the same scans and affine starts."""

import numpy as np

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import BenchmarkCase, load_cases
from benchmarks.harness.scoring import dice_of
from benchmarks.harness.tables import print_table
from clinmorph.atlas import load_atlas
from clinmorph.evaluation.statistics import compare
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
    return [dice_of(case, scan, mapping) for mapping in mappings]


def main() -> None:
    parser = parser_for(__doc__, limit=True, sets=["simulated", "sparse"])
    parser.add_argument("--preset", choices=PRESETS)
    options = parser.parse_args()
    preset = PRESETS[options.preset] if options.preset else DEFAULT
    rows = []
    for name in options.sets:
        cases = load_cases(name, options.work, options.data, options.limit)
        dice = np.array([dice_three_ways(case, preset) for case in cases])
        test = compare((dice[:, 2] - dice[:, 1]).tolist(), larger_is_better=True)
        means = [f"{mean:.3f}" for mean in dice.mean(axis=0)]
        gain = f"{test['mean_difference']:+.4f} ({test['ci95_low']:+.4f} to {test['ci95_high']:+.4f})"
        better, p_value = f"{test['share_improved']:.0%}", f"{test['wilcoxon_p']:.2g}"
        rows.append([name, len(cases), *means, gain, better, p_value])
    header = "Set", "Scans", "Affine", "Without masks", "With masks", "Gain (95% interval)"
    print_table([*header, "Better", "Wilcoxon p"], rows)


if __name__ == "__main__":
    exit_with(main)
