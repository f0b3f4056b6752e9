"""A small study whose true volumes are known, and what a run leaves of it."""

import csv
import json
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from clinmorph.geometry import Grid, Mapping

GRID = Grid.centred((18, 20, 16), 7.5)
SCALES = {"a": 1.0, "b": 1.05, "c": 0.95}

_radius = np.linalg.norm(GRID.points_mm() / (55, 65, 45), axis=-1)
_texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=GRID.shape), 1.5)
IMAGE = ((_radius < 1) * (500 + 150 * _texture / _texture.std()).clip(50)).astype(np.int16)
LABELS = (_radius < 0.6).astype(np.uint8)
LABEL_ML = LABELS.sum() * 0.75**3


def write(path, data, scale=1.0):
    """The phantom in a header that makes it `scale` times as large."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, np.diag([scale] * 3 + [1]) @ GRID.affine), path)


def known_alignment(visit, plan):
    return Mapping.from_affine(plan.target.grid.affine @ visit.scan.grid.world_to_voxel)


def command(*sources, output="out"):
    options = ["-o", output, "--method", "affine", "--to", "target.nii", "--labels", "labels.nii"]
    return ["register", *(sources or ["scans"]), *options]


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return {row["id"]: row for row in csv.DictReader(file)}


def summary():
    return rows("out/summary.csv")


def statuses():
    return {name: row["status"] for name, row in summary().items()}


def finished():
    """The folders that look finished, each of which must be whole."""
    folders = [path.parent for path in Path("out").glob("[!.]*/result.json")]
    for folder in folders:
        listed = json.loads((folder / "result.json").read_text())["files"]
        assert "to_scan.nii.gz" in listed and all((folder / name).stat().st_size for name in listed)
    return sorted(folder.name for folder in folders)


def tree(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
