"""White-matter hyperintensities, on patients who were never trained on.

It needs the first half of the shipped bundle's training: `clinmorph train wmh_start`. From there, `folds`
trains the second half three times, each without a third of golghasht, and scores that third: as it is, and
with small-vessel disease painted in. `finetuning` tunes on four patients and scores the other three, twice.
`others` runs the shipped bundle on heads that should have none. No weights that it trains ship.
"""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import clinmorph
from benchmarks.harness import synthetic
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import BenchmarkCase, load_cases
from benchmarks.harness.tables import print_table
from clinmorph.atlas import load_atlas
from clinmorph.evaluation.lesions import lesion_scores
from clinmorph.geometry import Scan, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.io import read_labels
from clinmorph.io.tables import write_table
from clinmorph.segmentation import flair_slices as flair
from data_prep.synthesis.small_vessels import Disease
from data_prep.training.default_chains import step
from data_prep.training.wmh_samples import Head, painted
from lightning_modules.finetune import finetune
from lightning_modules.run.configs import CONFIGS, read_config
from lightning_modules.train import train

_FOLDS = 3
_PAINTED_ML, _PAINTED_SLICES_MM = (20, 60, 130), 8.0
Scores = list[dict[str, float]]


def scored(result: clinmorph.Registration, truth: np.ndarray) -> dict[str, float]:
    return lesion_scores(np.zeros_like(truth) if result.wmh is None else result.wmh, truth)


def mask_of(case: BenchmarkCase) -> np.ndarray:
    return read_labels(case.lesions or "")[0] > 0


def row(name: str, scores: Scores) -> list[object]:
    dice, f1, errors = np.array([list(one.values()) for one in scores]).T
    means = f"{dice.mean():.3f}", f"{dice.min():.2f}", f"{f1.mean():.2f}"
    return [
        name,
        len(scores),
        *means,
        f"{np.median(np.abs(errors)):.0%}",
        f"{np.median(errors):+.0%}",
        f"{errors.min():+.0%} to {errors.max():+.0%}",
    ]


def with_small_vessel_disease(
    result: clinmorph.Registration, mask: np.ndarray, volume_ml: float
) -> tuple[Scan, np.ndarray]:
    """By the training's own painter, faint lesions included, without the skull, on slices 8 mm apart."""
    assert result.found is not None
    atlas = load_atlas()
    slices = flair.flair_slices(result.scan, atlas, result.mapping)
    grid, compartments = slices.grid, flair.compartments_on(slices.grid, atlas, result.mapping)
    level = flair.healthy_level(slices.data, compartments[..., flair.WHITE])
    head, rng = (
        Head(result.scan, result.mapping, result.found, mask),
        np.random.default_rng([int(mask.sum()), round(volume_ml)]),
    )
    ratio, truth = painted(
        head,
        slices.data / level,
        grid,
        np.zeros(grid.shape, bool),
        Disease(volume_ml=(volume_ml, volume_ml)),
        rng,
    )
    image = ratio * level * (smooth(compartments.sum(-1), grid, 3.0) > 0.3)
    truth |= resample(mask, result.scan.grid, grid) > 0.5
    both, thick = shrink(np.stack([image, truth], -1), grid, [_PAINTED_SLICES_MM, 0, 0])
    return Scan(both[..., 0], thick), both[..., 1] > 0.5


def folds(options: argparse.Namespace, cases: Sequence[BenchmarkCase]) -> Iterator[list[object]]:
    real, sick = [], []
    for fold in range(_FOLDS):
        own, *others = read_config(CONFIGS / "wmh.yaml")["data"]["init_args"]["cohorts"]
        left_out = "".join(case.id.removeprefix("ms") for case in cases[fold::_FOLDS])
        cohorts = json.dumps([own | {"only": f"ms[!{left_out}]"}, *others])
        output = options.work / "lesions" / f"without-{left_out}"
        with contextlib.redirect_stdout(sys.stderr):
            train(
                [
                    f"--config={CONFIGS / 'wmh.yaml'}",
                    f"--weights={options.start}",
                    f"--data.cohorts={cohorts}",
                    f"--output={output}",
                ]
            )
        for case in cases[fold::_FOLDS]:
            result = clinmorph.register(case.image, bundle=output)
            real.append(scored(result, mask_of(case)))
            for volume_ml in _PAINTED_ML:
                scan, truth = with_small_vessel_disease(result, mask_of(case), volume_ml)
                sick.append(scored(clinmorph.register(scan, bundle=output), truth))
    yield row("Multiple sclerosis, cross-validated", real)
    for place, volume_ml in enumerate(_PAINTED_ML):
        yield row(
            f"The same with about {volume_ml} ml of small-vessel disease painted in",
            sick[place :: len(_PAINTED_ML)],
        )


def finetuning(options: argparse.Namespace, cases: Sequence[BenchmarkCase]) -> Iterator[list[object]]:
    def scores(bundle: Path, cases: Sequence[BenchmarkCase]) -> Scores:
        return [scored(clinmorph.register(case.image, bundle=bundle), mask_of(case)) for case in cases]

    before, after = [], []
    for trained, held in ((cases[:4], cases[4:]), (cases[3:], cases[:3])):
        folder = options.work / "lesions" / f"tuned-from-{trained[0].id}"
        rows = [
            {"id": one.id, "image": one.image.resolve(), "wmh": Path(one.lesions or "").resolve()}
            for one in trained
        ]
        write_table(folder / "cohort.csv", list(rows[0]), rows)
        with contextlib.redirect_stdout(sys.stderr):
            after += scores(finetune(options.start, folder / "cohort.csv", folder / "tuned"), held)
        before += scores(options.start, held)
    yield row("Multiple sclerosis, by a network that never saw this hospital", before)
    yield row("The same, fine-tuned on four other patients", after)


def others(options: argparse.Namespace) -> Iterator[list[object]]:
    anatomy = [
        step("SplitTissuesd"),
        step("RandAnatomyd"),
        step("RandSlabsd", planes=["axial"], pixel_mm=1.0),
    ]
    heads = synthetic.held_out_heads(anatomy, 6, 0, options.data, options.work)
    found_ml = [
        clinmorph.register(synthetic.painted(head, "flair", False, 0.0).scan).wmh_ml for head in heads
    ]
    yield ["Six healthy, synthetic heads: the most found in one", f"{max(ml or 0 for ml in found_ml):.2f} ml"]
    gliomas = [(one.scan, one.lesions) for one in synthetic.gliomas(6, 1, options.data, options.work)]
    sets = {"Six synthetic gliomas": gliomas}
    if (real := options.data / "tumour/upenn03_FLAIR.nii.gz").exists():
        sets["One real glioblastoma"] = [(real, read_labels(real.with_name("upenn03_lesions.nii.gz"))[0] > 0)]  # type: ignore[list-item]
    for name, patients in sets.items():
        found = [(clinmorph.register(scan).wmh, mask) for scan, mask in patients]
        shares = [wmh[mask].mean() for wmh, mask in found if wmh is not None]
        name += f", of which {len(shares)} told as FLAIR" * (len(shares) < len(found))
        yield [f"{name}: the largest share of a tumour that is counted", f"{max(shares):.1%}"]
    if (stroke := options.data / "stroke/isles09_FLAIR.nii.gz").exists():
        result = clinmorph.register(stroke)
        mask, grid = read_labels(stroke.with_name("isles09_DWI_lesions.nii.gz"))
        counted = np.asarray(result.wmh)[resample(mask > 0, grid, result.scan.grid) > 0.5]
        yield ["One patient's small, acute infarcts: the share that is counted", f"{counted.mean():.0%}"]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help="of folds, finetuning and others; default: all"
    )
    parser.add_argument("--start", type=Path, default=Path("runs/wmh_start"))
    options = parser.parse_args()
    os.environ["CLINMORPH_DATA"] = str(options.data)
    cases, parts = (
        load_cases("clinical", options.work, options.data),
        options.parts or ["folds", "finetuning", "others"],
    )
    rows = [one for part in (folds, finetuning) if part.__name__ in parts for one in part(options, cases)]
    if rows:
        print_table(
            [
                "Patients",
                "Scans",
                "Dice",
                "Least",
                "Lesion-wise F1",
                "Median volume error",
                "Signed",
                "Range",
            ],
            rows,
        )
    if "others" in parts:
        print_table(["What should not be counted", "Found"], others(options))


if __name__ == "__main__":
    exit_with(main)
