"""The default on sick brains: `python -m benchmarks.sick [volumes visits gliomas tumour infarcts stroke]`."""

import argparse
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import clinmorph
from benchmarks.datasets import DEFAULT_DATA, DEFAULT_WORK
from benchmarks.scoring import brain_distances_mm
from benchmarks.synthetic import gliomas
from clinmorph import Registration
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.evaluation.overlap import dice
from clinmorph.geometry import Mapping, resample, resample_labels
from clinmorph.geometry.filters import smooth
from clinmorph.io import read_labels, write_image
from clinmorph.io.cohorts import read_cohort
from clinmorph.solvers.affine.rigid import align_rigid

_INFARCT_ML = (40, 200)
_INFARCT_LEVELS = {"bright": 1.7, "dark": 0.25}  # of the brain's median


@dataclass(frozen=True)
class Setting:
    data: Path
    work: Path
    bundle: str | None
    count: int
    seed: int

    def register(self, scan: Any, **options: Any) -> Registration:
        return clinmorph.register(scan, bundle=self.bundle, **options)


@cache
def _registered(setting: Setting, path: Path) -> Registration:
    return setting.register(path)


def volumes(setting: Setting) -> None:
    """The masks were drawn on the FLAIR. The last column first aligns the other sequences to it."""
    print("| Raw clinical scans | Scans | Ventricle Dice | Error of ventricle volume | Dice, once aligned |")
    print("|---|---|---|---|---|")
    for contrast, table in (("FLAIR", "cohort.csv"), ("T1", "cohort_T1w.csv"), ("T2", "cohort_T2w.csv")):
        scores = []
        for case in read_cohort(setting.data / "golghasht" / table):
            result, true = _registered(setting, case.image), read_labels(case.files["ventricles"])[0] > 0
            flair = _registered(setting, case.image.with_name(re.sub("T[12]w", "FLAIR", case.image.name)))
            aligned = result.atlas.labels_on(flair.scan.grid, _by_way_of(flair, result))
            found, on_flair = _ventricles(result), np.isin(aligned, VENTRICLE_IDS)
            scores.append((dice(found, true), found.sum() / true.sum() - 1, dice(on_flair, true)))
        stored, error, once_aligned = np.mean(scores, axis=0)
        print(f"| {contrast} | {len(scores)} | {stored:.3f} | {error:+.0%} | {once_aligned:.3f} |")


def visits(setting: Setting) -> None:
    print("| One visit's FLAIR against its other sequences | Pairs | Mean distance, mm | Once aligned |")
    print("|---|---|---|---|")
    for title, folder in (("MS", "golghasht"), ("A tumour", "tumour")):
        distances_mm = []
        for path in sorted((setting.data / folder).glob("*_FLAIR.nii.gz")):
            for other_path in path.parent.glob(path.name.replace("FLAIR", "T[12]?")):
                flair, other = _registered(setting, path), _registered(setting, other_path)
                mappings = other.mapping, _by_way_of(flair, other)
                distances_mm.append([brain_distances_mm(flair, one).mean() for one in mappings])
        stored_mm, aligned_mm = np.mean(distances_mm, axis=0)
        print(f"| {title} | {len(distances_mm)} | {stored_mm:.2f} | {aligned_mm:.2f} |")


def synthetic_gliomas(setting: Setting) -> None:
    statuses: Counter[str] = Counter()
    wrong, scores = [], []
    for patient in gliomas(setting.count, setting.seed, setting.data, setting.work):
        result = setting.register(patient.scan)
        found, true = _ventricles(result), np.isin(patient.labels, VENTRICLE_IDS)
        statuses[result.quality.status] += 1
        scores.append(dice(found, true))
        if patient.lesions[found].mean() > 0.1:
            wrong.append(result.quality.status)
    print(
        "| Synthetic gliomas | Over a tenth of the ventricles in the tumour | Of those, `ok` "
        "| `failed` | Not `ok` | Ventricle Dice |"
    )
    cells = len(scores), len(wrong), wrong.count("ok"), statuses["failed"], len(scores) - statuses["ok"]
    print(f"{'|---' * 6}|\n| {' | '.join(map(str, cells))} | {np.mean(scores):.3f} |")


def tumour(setting: Setting) -> None:
    print("| A real glioblastoma | Share of the ventricles in the tumour | Quality |\n|---|---|---|")
    mask, grid = read_labels(setting.data / "tumour" / "upenn03_lesions.nii.gz")
    for contrast in ("FLAIR", "T2w", "T1c"):
        result = _registered(setting, setting.data / "tumour" / f"upenn03_{contrast}.nii.gz")
        share = (resample_labels(mask, grid, result.scan.grid) > 0)[_ventricles(result)].mean()
        print(f"| {contrast} | {share:.3f} | {result.quality.status} |")


def infarcts(setting: Setting) -> None:
    """Real shapes, which training has seen too, in scans that it has not. They spare the ventricles."""
    shapes = (read_labels(path) for path in sorted((setting.data / "stroke" / "shapes").glob("*.nii.gz")))
    sized = (
        one
        for one in shapes
        if _INFARCT_ML[0] <= (one[0] > 0).sum() * one[1].voxel_volume_mm3 / 1000 <= _INFARCT_ML[1]
    )
    moved_mm: dict[str, list[tuple[float, float]]] = {name: [] for name in _INFARCT_LEVELS}
    for case, (shape, grid) in zip(read_cohort(setting.data / "golghasht"), sized, strict=False):
        clean = _registered(setting, case.image)
        scan, brain = clean.scan, np.asarray(clean.labels) > 0
        mask = (resample(shape > 0, grid, scan.grid, clean.mapping) > 0.5) & brain & ~_ventricles(clean)
        mask_path = setting.work / "infarcts" / f"{case.id}.nii.gz"
        write_image(mask_path, mask, scan.grid)
        for name, level in _INFARCT_LEVELS.items():
            change = smooth(mask, scan.grid, 1.0) * (level * np.median(scan.data[brain]) - scan.data)
            sick = replace(scan, data=scan.data + 0.85 * change)
            results = setting.register(sick), setting.register(sick, lesions=mask_path)
            unmasked, masked = (np.percentile(brain_distances_mm(clean, one.mapping), 99) for one in results)
            moved_mm[name].append((unmasked, masked))
    print("| A painted infarct | Scans | The mapping moves, 99th percentile, mm | With its mask |")
    print("|---|---|---|---|")
    for name, values in moved_mm.items():
        print(f"| {name} | {len(values)} | {' | '.join(f'{mean:.1f}' for mean in np.mean(values, axis=0))} |")


def stroke(setting: Setting) -> None:
    print("| A stroke's sequence against its FLAIR | Mean distance, mm | Quality |\n|---|---|---|")
    flair = _registered(setting, setting.data / "stroke" / "isles09_FLAIR.nii.gz")
    for contrast in ("DWI", "ADC"):
        other = _registered(setting, setting.data / "stroke" / f"isles09_{contrast}.nii.gz")
        distance_mm = brain_distances_mm(flair, _by_way_of(flair, other)).mean()
        print(f"| {contrast} | {distance_mm:.2f} | {other.quality.status} |")


def _by_way_of(flair: Registration, other: Registration) -> Mapping:
    """From the FLAIR's points to the atlas's, through a rigid alignment with another sequence."""
    return flair.mapping if other is flair else align_rigid(flair.scan, other.scan).then(other.mapping)


def _ventricles(result: Registration) -> np.ndarray:
    return np.isin(np.asarray(result.labels), VENTRICLE_IDS)


TABLES: dict[str, Callable[[Setting], None]] = {
    "volumes": volumes,
    "visits": visits,
    "gliomas": synthetic_gliomas,
    "tumour": tumour,
    "infarcts": infarcts,
    "stroke": stroke,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.sick", description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES))
    parser.add_argument("--bundle", help="a tissue bundle in place of the shipped one")
    parser.add_argument("--count", type=int, default=36, help="synthetic gliomas")
    parser.add_argument("--seed", type=int, default=1, help="of the gliomas; settings were chosen on 0")
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    parser.add_argument("--work", type=Path, default=DEFAULT_WORK)
    options = parser.parse_args(arguments)
    for name in set(options.tables) - TABLES.keys():
        parser.error(f"{name} is not one of {', '.join(TABLES)}")
    setting = Setting(options.data, options.work, options.bundle, options.count, options.seed)
    for name in options.tables:
        TABLES[name](setting)
        print(flush=True)


if __name__ == "__main__":
    main()
