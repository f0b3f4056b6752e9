"""A picture of the scans on which a method did worst."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.comparison.results import Row, labels_file
from benchmarks.harness.datasets import BenchmarkCase
from benchmarks.harness.scoring import numbered_pair
from clinmorph.evaluation.figures import outline_rows
from clinmorph.evaluation.outlines import outline_strip
from clinmorph.io import read_labels, read_scan
from clinmorph.io.atomic import whole_file


def draw_worst(work: Path, results: Sequence[tuple[BenchmarkCase, Row]], path: Path) -> None:
    """One strip for each data set: the scan with the lowest Dice among one method's `results`."""
    strips = {}
    for dataset in dict.fromkeys(case.dataset for case, _ in results):
        candidates = [(case, row) for case, row in results if case.dataset == dataset]
        case, row = min(candidates, key=lambda pair: pair[1].dice)
        found, truth = numbered_pair(case, read_labels(labels_file(work, row.method, case))[0])
        title = f"{row.method}: worst of {len(candidates)} {dataset} scans, {case.id}, Dice {row.dice:.3f}"
        strips[title] = outline_strip(read_scan(case.image), found, truth)
    with whole_file(path) as partial:
        outline_rows(strips, has_truth=True).savefig(partial, dpi=110)
