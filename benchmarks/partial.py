"""Ventricle Dice lost on cut and striped copies of the clinical scans: `python -m benchmarks.partial`."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import clinmorph
from benchmarks.datasets import DEFAULT_DATA, load_cases
from clinmorph.atlas.labels import VENTRICLE_IDS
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
        labels = clinmorph.register(scan, method=method).labels
    except clinmorph.RegistrationError:
        return np.zeros(scan.grid.shape, bool)
    assert labels is not None
    return np.isin(labels, VENTRICLE_IDS)


def dice(found: np.ndarray, truth: np.ndarray) -> float:
    return float(2 * (found & truth).sum() / (found.sum() + truth.sum()))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.partial", description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    arguments = parser.parse_args()
    print("Dice lost against the whole scan's result on the same slices.\n")
    print("| Scan | Whole scan's Dice | Top 60% | Bottom 60% | Every second slice at 75% |")
    print("|---|---|---|---|---|")
    losses = []
    for case in load_cases("clinical", data=arguments.data):
        scan, truth = read_scan(case.image), read_labels(case.truth)[0] > 0
        whole = ventricles(scan, arguments.method)
        lost = [
            dice(whole[box], truth[box]) - dice(ventricles(copy, arguments.method), truth[box])
            for copy, box in spoiled(scan)
        ]
        print(f"| {case.id} | {dice(whole, truth):.3f} | {' | '.join(f'{one:.3f}' for one in lost)} |")
        losses += lost
    over = sum(one > MOST_DICE_LOST for one in losses)
    print(f"\nOver {MOST_DICE_LOST} in {over} of {len(losses)}, at worst {max(losses):.3f}.")


if __name__ == "__main__":
    main()
