"""The segmentation and the volumes that come from it.

`overlap` scores it against manual labels, `atrophy` shrinks a brain inside its skull, `visits` compares the
sequences of one visit, and `ventricles` enlarges those of labelled heads. With `--choosing`, the first and
the third use the scans that settings may be chosen on.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import ndimage

import clinmorph
from benchmarks.harness import synthetic
from benchmarks.harness.command import exit_with
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.parts import Rows, run_parts
from benchmarks.harness.scoring import score
from clinmorph.atlas.labels import TISSUE_IDS, VENTRICLE_IDS
from clinmorph.geometry import Scan
from clinmorph.geometry.filters import shrink
from clinmorph.io import read_labels, read_scan
from data_prep.training.cohort import Cohort, split_cohort
from data_prep.training.default_chains import step

_SLICES_MM, _HEADS = 6.0, 4
_STRUCTURES = {
    "Ventricles": VENTRICLE_IDS,
    "Temporal horns": (49, 50),
    **{name.capitalize(): TISSUE_IDS[name] for name in ("cortex", "white matter", "cerebellar cortex")},
    **{name.capitalize(): TISSUE_IDS[name] for name in ("thalamus", "caudate", "putamen", "hippocampus")},
}


def register(scan: Scan | Path, options: argparse.Namespace) -> clinmorph.Registration:
    return clinmorph.register(scan, bundle=options.bundle)


def volumes_ml(result: clinmorph.Registration) -> dict[str, float]:
    """Not a number where the result has none."""
    parts = {name: [result.volumes_ml.get(i, 0.0) for i in ids] for name, ids in _STRUCTURES.items()}
    parts = {"Intracranial": [result.intracranial_ml], "Brain": [result.brain_ml], **parts}
    return {name: float(np.array(ml, float).sum()) for name, ml in parts.items()}


def overlap(options: argparse.Namespace) -> Rows:
    yield ["Dice", "Scans", "Segmentation", "Carried labels"]
    sets = {"clinical": "Ventricles, raw FLAIR", "simulated": "31 structures, simulated thick-slice T1"}
    for dataset, name in ({"validation": "31 structures, validation"} if options.choosing else sets).items():
        dice = []
        for case in load_cases(dataset, options.work, options.data, options.limit):
            result = register(case.image, options)
            found = result.labels if result.segmentation is None else result.segmentation
            dice.append([score(case, np.asarray(labels)).dice for labels in (found, result.labels)])
        yield [name, len(dice), *(f"{mean:.3f}" for mean in np.mean(dice, axis=0))]


def atrophy(options: argparse.Namespace) -> Rows:
    changes = []
    for case in split_cohort(Cohort(str(options.data / "ixi")), 0.2)[1][:_HEADS]:
        scan, labels = read_scan(case.image), read_labels(case.files["labels"])[0]
        inside = ndimage.binary_fill_holes(ndimage.binary_closing(labels > 0, iterations=2))
        centre, scale = np.argwhere(inside).mean(0), np.cbrt(0.95)
        brain, share = (
            ndimage.affine_transform(np.float32(one), np.eye(3) / scale, centre - centre / scale, order=1)
            for one in (scan.data * inside, inside)
        )
        fluid = np.median(scan.data[np.isin(labels, (51, 52))])
        shrunk = Scan(np.where(inside, brain + (1 - share) * fluid, scan.data), scan.grid)
        before, after = (volumes_ml(register(one, options)) for one in (scan, shrunk))
        changes.append([after[name] / before[name] - 1 for name in ("Intracranial", "Brain")])
    yield [f"The brain shrinks by 5% in {len(changes)} skulls", "Mean change", "Largest"]
    for name, change in zip(("Intracranial", "Brain"), np.transpose(changes), strict=True):
        yield [name, f"{change.mean():+.1%}", f"{change[np.abs(change).argmax()]:+.1%}"]


def visits(options: argparse.Namespace) -> Rows:
    def measured(path: Path) -> dict[str, float]:
        scan = read_scan(path)
        return volumes_ml(register(Scan(*shrink(scan.data, scan.grid, [0, 0, _SLICES_MM])), options))

    folder = options.data / ("ljubljana" if options.choosing else "golghasht")
    flairs: dict[Path, dict[str, float]] = {}
    changes: dict[str, list[list[float]]] = {}
    for contrast in ("T1", "T2"):
        for path in sorted(folder.glob(f"*_{contrast}?.nii.gz"))[: options.limit]:
            flair = path.with_name(f"{path.name.rpartition('_')[0]}_FLAIR.nii.gz")
            flairs[flair] = flairs.get(flair) or measured(flair)
            changes.setdefault(contrast, []).append(
                [ml / flairs[flair][name] - 1 for name, ml in measured(path).items()]
            )
    both = np.abs(np.vstack(list(changes.values())))
    yield [
        f"Against the same visit's FLAIR, {len(both)} pairs",
        "Mean absolute difference",
        "Largest",
        "T1, mean",
        "T2, mean",
    ]
    for place, name in enumerate(next(iter(flairs.values()))):
        signed = (f"{np.nanmean(np.array(one)[:, place]):+.1%}" for one in changes.values())
        yield [name, f"{np.nanmean(both[:, place]):.1%}", f"{np.nanmax(both[:, place]):.1%}", *signed]


def ventricles(options: argparse.Namespace) -> Rows:
    names = ("Ventricles", "Hippocampus", "Caudate")
    yield ["Synthetic heads on FLAIR: the largest error", *names, "`ok`"]
    for target_ml in (150.0, 250.0):
        anatomy = [
            step("SplitTissuesd"),
            step("RandHydrocephalusd", prob=1.0, volume_ml=[target_ml, target_ml]),
            step("RandSlabsd", planes=["axial"], spacing_mm=[5.0, 6.5], thickness=[0.7, 1.0], pixel_mm=1.0),
        ]
        errors, true_ml, statuses = [], [], []
        for head in synthetic.held_out_heads(anatomy, _HEADS - 1, 0, options.data, options.work):
            patient = synthetic.painted(head, "flair", stripped=False)
            result, voxel_ml = register(patient.scan, options), patient.scan.grid.voxel_volume_mm3 / 1000
            true_ml.append([np.isin(patient.labels, _STRUCTURES[name]).sum() * voxel_ml for name in names])
            errors.append([volumes_ml(result)[name] for name in names] / np.array(true_ml[-1]) - 1)
            statuses.append(result.quality.status)
        worst = (f"{column[np.abs(column).argmax()]:+.0%}" for column in np.transpose(errors))
        yield [
            f"Ventricles of {np.mean(true_ml, axis=0)[0]:.0f} ml",
            *worst,
            f"{statuses.count('ok')} of {len(errors)}",
        ]


def main() -> None:
    run_parts(__doc__, overlap, atrophy, visits, ventricles)


if __name__ == "__main__":
    exit_with(main)
