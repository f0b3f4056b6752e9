"""Lesion volumes, agreement across contrasts, and follow-ups."""

from collections.abc import Iterator
from pathlib import Path

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import BenchmarkCase, load_cases
from benchmarks.harness.scoring import brain_distances_mm
from benchmarks.harness.tables import Cells, print_table
from clinmorph.geometry import resample


def lesion_volumes(cases: list[BenchmarkCase]) -> Iterator[Cells]:
    for case in cases:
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
            volumes = (f"{ml:.1f}" for ml in (before_ml, affine_ml, after_ml))
            yield case.id, given, *volumes, f"{after_ml / affine_ml - 1:+.0%}"


def agreement(folder: Path) -> Iterator[Cells]:
    flair = clinmorph.register(folder / "patient04_study1_FLAIR.nii.gz")
    for contrast in ("T2W", "T1W"):
        other = clinmorph.register(folder / f"patient04_study1_{contrast}.nii.gz")
        distance_mm = brain_distances_mm(flair, other.mapping).mean()
        yield f"FLAIR and {contrast[:2]} of one visit", f"{distance_mm:.2f}"
    for patient in ("patient01", "patient03"):
        earlier, later = (folder / f"{patient}_study{number}_FLAIR.nii.gz" for number in (1, 2))
        through = clinmorph.register(later, to=earlier).mapping.then(clinmorph.register(earlier).mapping)
        distance_mm = brain_distances_mm(clinmorph.register(later), through).mean()
        yield f"{patient}'s follow-up, directly and `--to` its earlier scan first", f"{distance_mm:.2f}"


def main() -> None:
    options = parser_for(__doc__).parse_args()
    stages = "In the scan, ml", "After the affine", "In the atlas"
    cases = load_cases("clinical", options.work, options.data)
    print_table(["Scan", "Mask given", *stages, "Change by deformation"], lesion_volumes(cases))
    header = "Two mappings to the atlas", "Mean distance in the brain, mm"
    print_table(header, agreement(options.data / "ljubljana"))


if __name__ == "__main__":
    exit_with(main)
