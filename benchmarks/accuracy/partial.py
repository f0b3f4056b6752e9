"""Ventricle Dice lost on cut and striped copies of the clinical scans."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.scoring import ventricles_of
from benchmarks.harness.tables import print_table
from clinmorph.evaluation.overlap import dice
from clinmorph.geometry import Scan
from clinmorph.io import read_labels, read_scan
from clinmorph.methods.table import METHODS

KEPT_SHARE = 0.6
DARK_SLICE_GAIN = 0.75
MOST_DICE_LOST = 0.05

Box = tuple[slice, ...]


def spoiled(scan: Scan) -> Iterator[tuple[Scan, Box]]:
    """The top and the bottom of an axial stack, and the stack striped, each with its box in the whole."""
    count = scan.grid.shape[2]
    kept, whole = round(KEPT_SHARE * count), slice(None)
    ends = slice(count - kept, None), slice(kept)
    for end in ends if scan.grid.directions[2, 2] > 0 else ends[::-1]:
        box = whole, whole, end
        yield Scan(scan.data[box], scan.grid.cropped(box)), box
    yield replace(scan, data=scan.data * np.where(np.arange(count) % 2, DARK_SLICE_GAIN, 1)), (whole,) * 3


def ventricles(scan: Scan, method: str) -> np.ndarray:
    """Empty if no mapping is found."""
    try:
        return ventricles_of(clinmorph.register(scan, method=method))
    except clinmorph.RegistrationError:
        return np.zeros(scan.grid.shape, bool)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--method", choices=METHODS, default="auto")
    options = parser.parse_args()
    rows, losses = [], []
    for case in load_cases("clinical", options.work, options.data):
        scan, truth = read_scan(case.image), read_labels(case.truth)[0] > 0
        whole = ventricles(scan, options.method)
        lost = [
            dice(whole[box], truth[box]) - dice(ventricles(copy, options.method), truth[box])
            for copy, box in spoiled(scan)
        ]
        rows.append([case.id, *(f"{one:.3f}" for one in (dice(whole, truth), *lost))])
        losses += lost
    print("Dice lost against the whole scan's result on the same slices.")
    print_table(["Scan", "Whole scan's Dice", "Top 60%", "Bottom 60%", "Every second slice at 75%"], rows)
    over = sum(one > MOST_DICE_LOST for one in losses)
    print(f"\nOver {MOST_DICE_LOST} in {over} of {len(losses)}, at worst {max(losses):.3f}.")


if __name__ == "__main__":
    exit_with(main)
