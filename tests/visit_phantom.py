"""One synthetic visit with a known lesion: a T1, and a T2 on other voxels under a misplaced header."""

import csv
import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, resample
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import write_image

FSL, ICBM = "MNI152NLin6Asym", "MNI152NLin2009cAsym"
# The head lies as the atlas does, so this is deep in the patient's left frontal lobe.
LESION_MM, RADIUS_MM = np.array([-38.0, 12.0, 30.0]), 12.0
T1_GRID = Grid.centred((90, 108, 28), (2.0, 2.0, 5.5), (0, -18, 10))
T2_GRID = Grid.centred((84, 100, 38), (2.2, 2.2, 4.0), (0, -18, 10), np.diag([-1.0, 1, 1]))
HEADER_ERROR = homogeneous(Rotation.from_rotvec([4, 2, 4], degrees=True).as_matrix(), [6, -6, 3])


def ball(grid, centre_mm=LESION_MM):
    return np.linalg.norm(grid.points_mm() - centre_mm, axis=-1) < RADIUS_MM


@cache
def head(grid_name):
    atlas, grid = load_atlas(), {"t1": T1_GRID, "t2": T2_GRID}[grid_name]
    t1 = resample(atlas.image.data, atlas.grid, grid, Mapping.identity())
    return t1 if grid_name == "t1" else np.where(t1 > 20, 300 - t1, t1)


def write_visit(folder):
    turned = Grid(T2_GRID.shape, HEADER_ERROR @ T2_GRID.affine)
    write_image(folder / "Doe_T1w.nii", head("t1"), T1_GRID)
    write_image(folder / "Doe_T2w.nii", head("t2"), turned)
    write_image(folder / "on_t1.nii", ball(T1_GRID), T1_GRID)
    write_image(folder / "on_t2.nii", ball(T2_GRID), turned)


def bids_errors(root):
    """What the BIDS validator finds. It needs no network."""
    pytest.importorskip("bids_validator_deno")
    words = [Path(sys.executable).with_name("bids-validator-deno"), root, "--json"]
    found = json.loads(subprocess.run(words, capture_output=True, timeout=300).stdout)
    assert found["summary"]["subjects"]
    return [issue for issue in found["issues"]["issues"] if issue["severity"] == "error"]


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


def overlap(first, second):
    first, second = voxels(first) > 0, voxels(second) > 0
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def centre_of(path):
    return nib.affines.apply_affine(nib.load(path).affine, np.argwhere(voxels(path)).mean(axis=0))


def rows_of(path, delimiter=","):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))
