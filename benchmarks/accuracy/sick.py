"""The default on sick brains."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.scoring import brain_distances_mm, ventricles_of
from benchmarks.harness.synthetic import gliomas
from benchmarks.harness.tables import Cells, print_table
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


def volumes(setting: Setting) -> Iterator[Cells]:
    """The masks were drawn on the FLAIR. The last column first aligns the other sequences to it."""
    yield "Raw clinical scans", "Scans", "Ventricle Dice", "Error of ventricle volume", "Dice, once aligned"
    for contrast, table in (("FLAIR", "cohort.csv"), ("T1", "cohort_T1w.csv"), ("T2", "cohort_T2w.csv")):
        scores = []
        for case in read_cohort(setting.data / "golghasht" / table):
            result, true = _registered(setting, case.image), read_labels(case.files["ventricles"])[0] > 0
            flair = _registered(setting, case.image.with_name(re.sub("T[12]w", "FLAIR", case.image.name)))
            aligned = result.atlas.labels_on(flair.scan.grid, _by_way_of(flair, result))
            found, on_flair = ventricles_of(result), np.isin(aligned, VENTRICLE_IDS)
            scores.append((dice(found, true), found.sum() / true.sum() - 1, dice(on_flair, true)))
        stored, error, once_aligned = np.mean(scores, axis=0)
        yield contrast, len(scores), f"{stored:.3f}", f"{error:+.0%}", f"{once_aligned:.3f}"


def visits(setting: Setting) -> Iterator[Cells]:
    yield "One visit's FLAIR against its other sequences", "Pairs", "Mean distance, mm", "Once aligned"
    for title, folder in (("MS", "golghasht"), ("A tumour", "tumour")):
        distances_mm = []
        for path in sorted((setting.data / folder).glob("*_FLAIR.nii.gz")):
            for other_path in path.parent.glob(path.name.replace("FLAIR", "T[12]?")):
                flair, other = _registered(setting, path), _registered(setting, other_path)
                mappings = other.mapping, _by_way_of(flair, other)
                distances_mm.append([brain_distances_mm(flair, one).mean() for one in mappings])
        if distances_mm:
            yield title, len(distances_mm), *(f"{mm:.2f}" for mm in np.mean(distances_mm, axis=0))


def synthetic_gliomas(setting: Setting) -> Iterator[Cells]:
    statuses: Counter[str] = Counter()
    wrong, scores = [], []
    for patient in gliomas(setting.count, setting.seed, setting.data, setting.work):
        result = setting.register(patient.scan)
        found, true = ventricles_of(result), np.isin(patient.labels, VENTRICLE_IDS)
        statuses[result.quality.status] += 1
        scores.append(dice(found, true))
        if patient.lesions[found].mean() > 0.1:
            wrong.append(result.quality.status)
    in_tumour = "Over a tenth of the ventricles in the tumour"
    yield "Synthetic gliomas", in_tumour, "Of those, `ok`", "`failed`", "Not `ok`", "Ventricle Dice"
    cells = len(scores), len(wrong), wrong.count("ok"), statuses["failed"], len(scores) - statuses["ok"]
    yield *cells, f"{np.mean(scores):.3f}"


def tumour(setting: Setting) -> Iterator[Cells]:
    yield "A real glioblastoma", "Share of the ventricles in the tumour", "Quality"
    if not (setting.data / "tumour").is_dir():
        yield "Not measured: tumour/ cannot be fetched", "-", "-"
        return
    mask, grid = read_labels(setting.data / "tumour" / "upenn03_lesions.nii.gz")
    for contrast in ("FLAIR", "T2w", "T1c"):
        result = _registered(setting, setting.data / "tumour" / f"upenn03_{contrast}.nii.gz")
        share = (resample_labels(mask, grid, result.scan.grid) > 0)[ventricles_of(result)].mean()
        yield contrast, f"{share:.3f}", result.quality.status


def infarcts(setting: Setting) -> Iterator[Cells]:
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
        mask = (resample(shape > 0, grid, scan.grid, clean.mapping) > 0.5) & brain & ~ventricles_of(clean)
        mask_path = setting.work / "infarcts" / f"{case.id}.nii.gz"
        write_image(mask_path, mask, scan.grid)
        for name, level in _INFARCT_LEVELS.items():
            change = smooth(mask, scan.grid, 1.0) * (level * np.median(scan.data[brain]) - scan.data)
            sick = replace(scan, data=scan.data + 0.85 * change)
            results = setting.register(sick), setting.register(sick, lesions=mask_path)
            unmasked, masked = (np.percentile(brain_distances_mm(clean, one.mapping), 99) for one in results)
            moved_mm[name].append((unmasked, masked))
    yield "A painted infarct", "Scans", "The mapping moves, 99th percentile, mm", "With its mask"
    for name, values in moved_mm.items():
        yield name, len(values), *(f"{mean:.1f}" for mean in np.mean(values, axis=0))


def stroke(setting: Setting) -> Iterator[Cells]:
    yield "A stroke's sequence against its FLAIR", "Mean distance, mm", "Quality"
    flair = _registered(setting, setting.data / "stroke" / "isles09_FLAIR.nii.gz")
    for contrast in ("DWI", "ADC"):
        other = _registered(setting, setting.data / "stroke" / f"isles09_{contrast}.nii.gz")
        distance_mm = brain_distances_mm(flair, _by_way_of(flair, other)).mean()
        yield contrast, f"{distance_mm:.2f}", other.quality.status


def _by_way_of(flair: Registration, other: Registration) -> Mapping:
    """From the FLAIR's points to the atlas's, through a rigid alignment with another sequence."""
    return flair.mapping if other is flair else align_rigid(flair.scan, other.scan).then(other.mapping)


# Each yields its header, then its rows.
TABLES = {
    "volumes": volumes,
    "visits": visits,
    "gliomas": synthetic_gliomas,
    "tumour": tumour,
    "infarcts": infarcts,
    "stroke": stroke,
}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=f"of {', '.join(TABLES)}")
    parser.add_argument("--bundle", help="a tissue bundle in place of the shipped one")
    parser.add_argument("--count", type=int, default=36, help="synthetic gliomas")
    parser.add_argument("--seed", type=int, default=1, help="of the gliomas; settings were chosen on 0")
    options = parser.parse_args(arguments)
    for name in set(options.tables) - TABLES.keys():
        parser.error(f"{name} is not one of {', '.join(TABLES)}")
    setting = Setting(options.data, options.work, options.bundle, options.count, options.seed)
    for name in options.tables:
        rows = TABLES[name](setting)
        print_table(list(map(str, next(rows))), rows)


if __name__ == "__main__":
    exit_with(main)
