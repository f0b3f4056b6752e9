"""`clinmorph follow` on heads whose change is known, and on two real pairs.

`simulated` scans each head again in another pose, with another bias and noise. A thin scan is sliced for both
visits; a raw thick one is itself the first. With `--choosing`, it uses scans that settings may be chosen on.
`real` scores new lesions against the experts' masks of ms-changes, and compares the time with one scan's.
"""

import argparse
import itertools
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

import clinmorph
from benchmarks.harness.command import exit_with
from benchmarks.harness.parts import Rows, run_parts
from benchmarks.harness.second_visits import Ball, Head, distances_mm
from clinmorph.atlas import load_atlas
from clinmorph.change.comparison import Change, compare
from clinmorph.change.timepoint import Timepoint
from clinmorph.errors import InputError
from clinmorph.evaluation.overlap import dice
from clinmorph.geometry import Mapping, Scan
from clinmorph.io import read_labels, read_scan
from clinmorph.io.cohorts import read_cohort

_LOSS, _LESIONS, _HEADS = 0.02, 6, 3
_CORNERS = np.ones((3, 3, 3))
_SCORED = {
    "Raw FLAIR": "golghasht/*_FLAIR.nii.gz",
    "Stripped T1": "oasis/*_T1w.nii.gz",
    "Whole-head T1": "ixi/*_T1w.nii.gz",
}
_CHOOSING = {
    "FLAIR": "ljubljana/*_study2_FLAIR.nii.gz",
    "Stripped FLAIR": "ms-lesions/*_FLAIR.nii.gz",
    "T2": "ljubljana/*_study2_T2W.nii.gz",
}


def visit(scan: Scan, options: argparse.Namespace) -> Timepoint:
    return Timepoint.of(clinmorph.register(scan, bundle=options.bundle), scan, load_atlas())


def measured(path: Path, options: argparse.Namespace, seed: int) -> tuple[Timepoint, dict[str, list[float]]]:
    """One head's first visit, and its errors by the name of their row."""
    scan, rng = read_scan(path), np.random.default_rng(seed)
    labelled = path.with_name(path.name.replace("_T1w", "_labels"))
    own = visit(scan, options) if labelled == path else None
    head = Head(scan, own.labels if own else read_labels(labelled)[0])
    spacing_mm = float(scan.grid.spacing_mm.max()) if head.is_thick else rng.uniform(6, 7)
    first = own if own and head.is_thick else visit(head.acquire(head.unchanged, spacing_mm, rng)[0], options)
    lesions = head.new_lesions(_LESIONS, rng) if "FLAIR" in path.name else []

    again, pose = head.acquire(head.unchanged, spacing_mm, rng, lesions)
    same, shrunk = compare(first, visit(again, options)), head.acquire(head.shrunk(_LOSS), spacing_mm, rng)[0]
    smaller = compare(first, visit(shrunk, options))
    swapped = compare(*smaller.visits[::-1])
    unchanged, lost, regained = np.array([one.brain_percent for one in (same, smaller, swapped)], float)
    errors = {
        "No change: brain, %": [unchanged],
        "No change: ventricles, %": [same.ventricles_percent],
        "The brain shrinks by 2%: error, points": [lost + 100 * _LOSS],
        "The visits are swapped: difference, points": [lost + regained],
    }
    if not head.is_thick:
        tissue, brain, ventricles = head.flowed(~head.brain, 1.5, _LOSS)
        wider = compare(first, visit(head.acquire(tissue, spacing_mm, rng)[0], options))
        found = np.array([wider.brain_percent, wider.ventricles_percent], float)
        errors["Sulci and ventricles take 2% of the brain: error, points"] = [found[0] - 100 * brain]
        errors["The same: error of the ventricles, points"] = [found[1] - 100 * ventricles]
    if lesions:
        marks, false = _lesion_scores(same, lesions, pose.inverse())
        errors["Painted lesions of 6 to 10 mm: missed, %"] = [100 * np.mean(marks == 0)]
        errors["The same: found but uncertain, %"] = [100 * np.mean(marks == 2)]
        errors["False lesions a pair, the uncertain included"] = [false, len(smaller.new_lesions or ())]
    return first, errors


def _lesion_scores(change: Change, balls: list[Ball], to_scan: Mapping) -> tuple[np.ndarray, int]:
    """Each ball's value in the mask, and the number of lesions that touch none."""
    grid = change.visits[1].scan.grid
    mask = np.zeros(grid.shape, np.uint8) if change.new_wmh is None else change.new_wmh
    near = [distances_mm(grid, to_scan(ball.centre_mm)) < ball.radius_mm + 1 for ball in balls]
    numbers, count = ndimage.label(mask, _CORNERS)
    return np.array([mask[one].max(initial=0) for one in near]), count - len(
        set(numbers[np.any(near, 0)]) - {0}
    )


def _is_refused(first: Timepoint, second: Timepoint) -> bool:
    try:
        compare(first, second)
    except InputError:
        return True
    return False


def simulated(options: argparse.Namespace) -> Rows:
    sets, seeds = _CHOOSING if options.choosing else _SCORED, itertools.count()
    cells: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    trained_on = {
        options.data / "ixi" / one.image.name
        for one in read_cohort(options.data / "ixi")
        if one.fields["split"] != "val"
    }
    refused = []
    for name, pattern in sets.items():
        firsts = []
        for path in sorted(set(options.data.glob(pattern)) - trained_on)[: options.limit or _HEADS]:
            first, errors = measured(path, options, next(seeds))
            print(path.name, *(np.round(one, 2) for one in errors.values()), file=sys.stderr)
            firsts.append(first)
            for row, values in errors.items():
                cells[row][name] += values
        answers = [_is_refused(*pair) for pair in itertools.pairwise(firsts)]
        refused.append(f"{sum(answers)} of {len(answers)}")
    yield ["Mean size, and the largest", *sets]
    for row, by_set in cells.items():
        sizes, style = (
            (np.abs(by_set[name]) for name in sets),
            ".0f" if row.endswith(("missed, %", "uncertain, %")) else ".2f",
        )
        yield [row, *(f"{one.mean():{style}} ({one.max():{style}})" if len(one) else "" for one in sizes)]
    yield ["Two different heads: refused", *refused]


def real(options: argparse.Namespace) -> Rows:
    yield [
        *("Patient", "Experts' changes", "Of those, brighter", "Of those, found", "False lesions", "Dice"),
        *("Brain", "Ventricles", "CPU time, in single scans"),
    ]
    for truth in sorted((options.data / "ms-changes").glob("*_change.nii.gz")):
        name = truth.name.partition("_")[0]
        scans = [options.data / f"ljubljana/{name}_study{n}_FLAIR.nii.gz" for n in (1, 2)]
        output = options.work / "follow" / name
        clinmorph.follow(*scans, output / "pair", bundle=options.bundle)  # the first run compiles kernels
        started_s = time.process_time()
        for scan in scans:
            clinmorph.register(scan, bundle=options.bundle).save(output / "alone")
        between_s = time.process_time()
        change = clinmorph.follow(*scans, output / "pair", bundle=options.bundle)
        ratio = 2 * (time.process_time() - between_s) / (between_s - started_s)
        back = sitk.ReadTransform(truth.with_name(f"{name}_study2_FLAIR_to_common_space.txt")).GetInverse()
        moved = sitk.Resample(sitk.ReadImage(truth, sitk.sitkFloat32), sitk.ReadImage(scans[1]), back)
        numbers, count = ndimage.label(sitk.GetArrayFromImage(moved).T >= 0.5, _CORNERS)
        # The masks hold shrinkage too, which only the images tell from growth.
        brighter = 1 + np.flatnonzero(ndimage.mean(change.difference, numbers, range(1, count + 1)) > 0)
        grown, (ours, our_count) = np.isin(numbers, brighter), ndimage.label(change.new_wmh, _CORNERS)
        yield [
            *(name.removeprefix("patient"), count, len(brighter), len(set(numbers[grown & (ours > 0)]))),
            *(our_count - len(set(ours[grown]) - {0}), f"{dice(ours > 0, grown):.2f}"),
            *(f"{change.brain_percent:+.1f}%", f"{change.ventricles_percent:+.0f}%", f"{ratio:.1f}"),
        ]


def main() -> None:
    run_parts(__doc__, simulated, real)


if __name__ == "__main__":
    exit_with(main)
