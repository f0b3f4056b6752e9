"""The rigid step between sequences, and its check for another head: `python -m benchmarks.rigid`."""

import argparse
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.datasets import DEFAULT_DATA
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import read_scan
from clinmorph.solvers.affine.rigid import align_rigid, head_likeness, is_same_head
from clinmorph.solvers.affine.search import align_affine

TURN_DEGREES, SHIFT_MM = 6.0, 9.0


def misplaced(scan: Scan, rng: np.random.Generator) -> tuple[Scan, Mapping]:
    """The same voxels under a turned and shifted header, and the mapping from the old world to the new."""
    axis, way = (vector / np.linalg.norm(vector) for vector in rng.normal(size=(2, 3)))
    turn, centre_mm = Rotation.from_rotvec(TURN_DEGREES * axis, degrees=True).as_matrix(), scan.grid.centre_mm
    matrix = homogeneous(turn, centre_mm - turn @ centre_mm + SHIFT_MM * way)
    return Scan(scan.data, Grid(scan.grid.shape, matrix @ scan.grid.affine)), Mapping.from_affine(matrix)


def brain_of(scan: Scan) -> np.ndarray:
    atlas = load_atlas()
    return resample(atlas.brain, atlas.grid, scan.grid, align_affine(scan, atlas)) > 0.5


def variants(scan: Scan) -> dict[str, Scan]:
    coronal = shrink(scan.data, scan.grid, np.where(np.abs(scan.grid.directions[1]) > 0.7, 6.0, 0.0))
    stripped = scan.data * (smooth(brain_of(scan), scan.grid, 2.0) > 0.3)
    return {"header off": scan, "coronal 6 mm": Scan(*coronal), "no skull": replace(scan, data=stripped)}


def one_visit(name: str, flair: Scan, others: dict[str, Scan], rng: np.random.Generator) -> None:
    points_mm = flair.grid.to_world(np.argwhere(brain_of(flair))[::200])

    def apart(first: Mapping, second: Mapping) -> str:
        return (
            f"{np.linalg.norm(first.inverse()(points_mm) - second.inverse()(points_mm), axis=1).mean():.2f}"
        )

    found = {contrast: align_rigid(scan, flair) for contrast, scan in others.items()}
    for contrast, scan in others.items():
        cells = [apart(found[contrast], Mapping.identity())]
        # No truth is known, so the way round by the third sequence, or else the way back, stands for it.
        third = next((other for other in others if other != contrast), None)
        if third is None:
            cells.append(apart(found[contrast], align_rigid(flair, scan).inverse()))
        else:
            cells.append(apart(found[contrast], align_rigid(scan, others[third]).then(found[third])))
        likeness = [head_likeness(scan, flair, found[contrast])]
        for variant in variants(scan).values():
            moved, to_new = misplaced(variant, rng)
            mapping = align_rigid(moved, flair)
            cells.append(apart(found[contrast], to_new.then(mapping)))
            likeness.append(head_likeness(moved, flair, mapping))
        print(f"| {name} {contrast} | {' | '.join(cells)} | {min(likeness):.3f} to {max(likeness):.3f} |")


def other_heads(visits: dict[str, dict[str, Path]]) -> None:
    likeness, accepted = [], 0
    patients = {name.split("_")[0]: list(files.values()) for name, files in visits.items()}
    for number, (first, second) in enumerate(itertools.combinations(patients.values(), 2)):
        scan, target = read_scan(first[number % len(first)]), read_scan(second[number % len(second)])
        mapping = align_rigid(scan, target)
        likeness.append(head_likeness(scan, target, mapping))
        accepted += is_same_head(scan, target, mapping)
    print(
        f"\nOther patients: likeness {min(likeness):.3f} to {max(likeness):.3f}; "
        f"{accepted} of {len(likeness)} pairs pass for one head."
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.rigid", description=__doc__)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    data = parser.parse_args().data
    visits: dict[str, dict[str, Path]] = {}
    stroke = [data / f"stroke/isles09_{contrast}.nii.gz" for contrast in ("FLAIR", "DWI", "ADC")]
    for path in (*sorted((data / "ljubljana").glob("*.nii.gz")), *stroke):
        visit, contrast = path.name.removesuffix(".nii.gz").rsplit("_", 1)
        visits.setdefault(visit, {})[contrast] = path
    print("Mean distance in the brain, mm, from the alignment to the visit's FLAIR.\n")
    print("| Sequence | The headers | Round a loop | Header off | And coronal | And no skull | Likeness |")
    print("|---|---|---|---|---|---|---|")
    rng = np.random.default_rng(0)
    for name, files in visits.items():
        scans = {contrast: read_scan(path) for contrast, path in files.items()}
        one_visit(name, scans.pop("FLAIR"), scans, rng)
    other_heads(visits)


if __name__ == "__main__":
    main()
