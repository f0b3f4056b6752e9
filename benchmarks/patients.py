"""Lesion volumes, agreement across contrasts, and follow-ups: `python -m benchmarks.patients`."""

import argparse
from pathlib import Path

import clinmorph
from benchmarks.datasets import DEFAULT_DATA, load_cases
from benchmarks.scoring import brain_distances_mm
from clinmorph.geometry import resample


def lesion_volumes(data: Path) -> None:
    print("| Scan | Mask given | In the scan, ml | After the affine | In the atlas | Change by deformation |")
    print("|---|---|---|---|---|---|")
    for case in load_cases("clinical", data=data):
        masked = clinmorph.register(case.image, lesions=case.lesions)
        assert masked.lesions is not None
        scan, before_ml = masked.scan, masked.lesions.sum() * masked.scan.grid.voxel_volume_mm3 / 1000
        for given, result in (("yes", masked), ("no", clinmorph.register(case.image))):
            affine_ml, after_ml = (
                (resample(masked.lesions, scan.grid, result.atlas.grid, mapping.inverse()) >= 0.5).sum()
                * result.atlas.grid.voxel_volume_mm3
                / 1000
                for mapping in (result.start, result.mapping)
            )
            figures = f"{before_ml:.1f} | {affine_ml:.1f} | {after_ml:.1f} | {after_ml / affine_ml - 1:+.0%}"
            print(f"| {case.id} | {given} | {figures} |")


def agreement(folder: Path) -> None:
    print("\n| Two mappings to the atlas | Mean distance in the brain, mm |\n|---|---|")
    flair = clinmorph.register(folder / "patient04_study1_FLAIR.nii.gz")
    for contrast in ("T2W", "T1W"):
        other = clinmorph.register(folder / f"patient04_study1_{contrast}.nii.gz")
        distance_mm = brain_distances_mm(flair, other.mapping).mean()
        print(f"| FLAIR and {contrast[:2]} of one visit | {distance_mm:.2f} |")
    for patient in ("patient01", "patient03"):
        earlier, later = (folder / f"{patient}_study{number}_FLAIR.nii.gz" for number in (1, 2))
        through = clinmorph.register(later, to=earlier).mapping.then(clinmorph.register(earlier).mapping)
        distance_mm = brain_distances_mm(clinmorph.register(later), through).mean()
        print(f"| {patient}'s follow-up, directly and `--to` its earlier scan first | {distance_mm:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.patients", description=__doc__)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    data = parser.parse_args().data
    lesion_volumes(data)
    agreement(data / "ljubljana")


if __name__ == "__main__":
    main()
