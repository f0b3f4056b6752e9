"""The benchmarks' scans, made once and kept as files in a work folder. README.md describes the sets."""

import csv
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.harness.thick_slices import acquire
from clinmorph.atlas.labels import OUTER_FLUID_IDS
from clinmorph.errors import InputError
from clinmorph.evaluation.truth import with_merged_white_matter
from clinmorph.io.nifti import save_nifti
from clinmorph.io.tables import write_table

RECIPE_VERSION = 1  # in the cache's path, so that another recipe's files are never reused


@dataclass(frozen=True)
class BenchmarkCase:
    """A scan and its truth, which is a ventricle mask or a whole label map."""

    dataset: str
    id: str
    image: Path
    truth: Path
    ventricles_only: bool = False
    stripped: bool = False
    lesions: Path | None = None


def load_cases(dataset: str, work: Path, data: Path, limit: int | None = None) -> list[BenchmarkCase]:
    """The first `limit` cases of a data set, simulating those that `work` does not hold yet."""
    if dataset == "clinical":
        folder = data / "golghasht"
        return [
            BenchmarkCase(
                dataset,
                row["id"],
                folder / row["image"],
                folder / row["ventricles"],
                ventricles_only=True,
                lesions=folder / row["lesions"] if row.get("lesions") else None,
            )
            for row in _rows(folder)[:limit]
        ]
    sparse = re.fullmatch(r"sparse(?:-([1-9][0-9]?)|-validation)?", dataset)
    if not sparse and dataset not in ("simulated", "validation"):
        raise InputError(
            f"{dataset} is not one of clinical, simulated, sparse, sparse-N, validation "
            "and sparse-validation."
        )
    thickness_mm, spacing_mm = (1, int(sparse[1] or 7)) if sparse else (5, 6)
    is_validation = dataset.endswith("validation")
    source = data / ("ixi" if is_validation else "oasis")
    rows = [row for row in _rows(source) if row["split"] == "val"] if is_validation else _oasis_rows(source)
    folder = work / f"scans-v{RECIPE_VERSION}" / f"{source.name}-{thickness_mm}mm-every-{spacing_mm}mm"

    cases = []
    for index, row in enumerate(rows[:limit]):
        name, strip = row["id"], is_validation and (bool(sparse) or index % 2 == 1)
        files = folder / f"{name}.nii.gz", folder / f"{name}_labels.nii.gz"
        if not all(file.exists() for file in files):
            image, labels = (nib.Nifti1Image.from_filename(source / row[key]) for key in ("image", "labels"))
            if is_validation:
                labels = nib.Nifti1Image(with_merged_white_matter(np.asarray(labels.dataobj)), labels.affine)
            if strip:
                image = _skull_stripped(image, labels)
            thick = acquire(image, labels, thickness_mm, spacing_mm, seed=zlib.crc32(name.encode()))
            for file, content in zip(files, thick, strict=True):
                save_nifti(file, content)
        cases.append(BenchmarkCase(dataset, name, *files, stripped=strip or not is_validation))
    return cases


def stripped_training_cohort(work: Path, data: Path) -> Path:
    """A table of ixi's scans without their skull. Only the validation split keeps its labels."""
    source, folder = data / "ixi", work / f"scans-v{RECIPE_VERSION}" / "ixi-stripped"
    rows = []
    for row in _rows(source):
        stripped, labels = folder / f"{row['id']}.nii.gz", (source / row["labels"]).absolute()
        if not stripped.exists():
            images = (nib.Nifti1Image.from_filename(path) for path in (source / row["image"], labels))
            save_nifti(stripped, _skull_stripped(*images))
        rows.append({"id": row["id"], "image": stripped.name, "split": row["split"]})
        if row["split"] == "val":
            rows[-1]["labels"] = str(labels)
    write_table(folder / "cohort.csv", ["id", "image", "labels", "split"], rows)
    return folder / "cohort.csv"


def _rows(folder: Path) -> list[dict[str, str]]:
    table = folder / "cohort.csv"
    if not table.is_file():
        raise InputError(
            f"{table} is missing. Run `clinmorph data fetch {folder.name}`, or name the folder with --data."
        )
    with table.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _oasis_rows(folder: Path) -> list[dict[str, str]]:
    """Alternately from each end of the table, so that a limited run has young and old brains."""
    rows = _rows(folder)
    return [rows[place // 2 if place % 2 == 0 else -1 - place // 2] for place in range(len(rows))]


def _skull_stripped(image: nib.Nifti1Image, labels: nib.Nifti1Image) -> nib.Nifti1Image:
    brain = ~np.isin(np.asarray(labels.dataobj), (0, *OUTER_FLUID_IDS))
    brain = ndimage.binary_fill_holes(brain | ndimage.binary_closing(brain, iterations=2))
    return nib.Nifti1Image(image.get_fdata(dtype=np.float32) * brain, image.affine)
