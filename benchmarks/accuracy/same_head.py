"""The likeness of two sequences of one head, and of two heads. The check for another head lies between."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.tables import print_table
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Scan, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import read_scan
from clinmorph.solvers.affine.rigid import align_rigid, head_likeness
from clinmorph.solvers.affine.search import align_affine

TURN_DEGREES, SHIFT_MM = 6.0, 9.0


def misplaced(scan: Scan, rng: np.random.Generator) -> Scan:
    """The same voxels under a turned and shifted header."""
    axis, way = (vector / np.linalg.norm(vector) for vector in rng.normal(size=(2, 3)))
    turn, centre_mm = Rotation.from_rotvec(TURN_DEGREES * axis, degrees=True).as_matrix(), scan.grid.centre_mm
    matrix = homogeneous(turn, centre_mm - turn @ centre_mm + SHIFT_MM * way)
    return Scan(scan.data, Grid(scan.grid.shape, matrix @ scan.grid.affine))


def variants(scan: Scan, rng: np.random.Generator) -> list[Scan]:
    """The scan as it is; then misplaced, whole, as 6 mm coronal slices, and without its skull."""
    atlas = load_atlas()
    brain = resample(atlas.brain, atlas.grid, scan.grid, align_affine(scan, atlas)) > 0.5
    coronal = shrink(scan.data, scan.grid, np.where(np.abs(scan.grid.directions[1]) > 0.7, 6.0, 0.0))
    stripped = replace(scan, data=scan.data * (smooth(brain, scan.grid, 2.0) > 0.3))
    return [scan, *(misplaced(one, rng) for one in (scan, Scan(*coronal), stripped))]


def likeness(scan: Scan, target: Scan) -> float:
    return head_likeness(scan, target, align_rigid(scan, target))


def main() -> None:
    data, rng = parser_for(__doc__).parse_args().data, np.random.default_rng(0)
    visits: dict[str, dict[str, Path]] = {}
    stroke = [data / f"stroke/isles09_{contrast}.nii.gz" for contrast in ("FLAIR", "DWI", "ADC")]
    for path in (*sorted((data / "ljubljana").glob("*.nii.gz")), *stroke):
        visit, contrast = path.name.removesuffix(".nii.gz").rsplit("_", 1)
        visits.setdefault(visit, {})[contrast] = path
    one_head = []
    for files in visits.values():
        scans = {contrast: read_scan(path) for contrast, path in files.items()}
        flair = scans.pop("FLAIR")
        one_head += [likeness(one, flair) for scan in scans.values() for one in variants(scan, rng)]
    patients = {name.split("_")[0]: list(files.values()) for name, files in visits.items()}
    two_heads = [
        likeness(*(read_scan(paths[number % len(paths)]) for paths in pair))
        for number, pair in enumerate(itertools.combinations(patients.values(), 2))
    ]
    found = {"One head": one_head, "Two heads": two_heads}
    print_table(
        ["Likeness", "Pairs", "Least", "Most"],
        ([name, len(own), f"{min(own):.3f}", f"{max(own):.3f}"] for name, own in found.items()),
    )


if __name__ == "__main__":
    exit_with(main)
