"""The quality check's misses and false alarms on spoiled registrations.

Each scan is registered as usual, then again from starts that are deliberately wrong. The refinement
repairs some of them, so a result is judged by its mean distance in the brain from the usual one.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.tables import print_table
from clinmorph import pipeline
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import read_scan
from clinmorph.results.quality import Quality, assess

# (rotation in degrees, shift in millimetres, scale)
SPOILS = ((8, 6, 1.0), (20, 10, 1.0), (0, 25, 1.0), (45, 0, 1.0), (180, 0, 1.0), (0, 0, 0.8))
STATUSES = ("ok", "check", "failed")


def spoiled(scan: Scan, rng: np.random.Generator) -> Iterator[tuple[str, Quality]]:
    usual, centre_mm = clinmorph.register(scan), NETWORK_GRID.centre_mm
    yield "Not spoiled", usual.quality
    assert usual.labels is not None
    brain_mm = scan.grid.to_world(np.argwhere(usual.labels)[::100])
    for degrees, shift_mm, scale in SPOILS:
        axis, direction = (vector / np.linalg.norm(vector) for vector in rng.normal(size=(2, 3)))
        axis = np.eye(3)[2] if degrees == 180 else axis  # end for end is the likeliest blunder
        linear = scale * Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
        error = Mapping.from_affine(
            homogeneous(linear, centre_mm - linear @ centre_mm + shift_mm * direction)
        )
        found = pipeline.segment(usual.visit, usual.plan, usual.start.then(error))
        mapping = pipeline.deform(usual.visit, usual.plan, usual.start.then(error), found)
        off_mm = np.linalg.norm(mapping(brain_mm) - usual.mapping(brain_mm), axis=1).mean()
        band = "under 2" if off_mm < 2 else "2 to 5" if off_mm < 5 else "over 5"
        yield f"Spoiled start, ends {band} mm off", assess(usual.visit, usual.atlas, mapping, found)


def non_brains(scan: Scan, rng: np.random.Generator) -> Iterator[Scan]:
    """Clouds, a brain-sized egg of them, and the scan with its slices shuffled."""
    grid = Grid.centred((110, 110, 24), (2, 2, 6))
    clouds = ndimage.gaussian_filter(rng.normal(size=grid.shape), np.array([3, 3, 1]) * rng.uniform(0.5, 2))
    egg = np.linalg.norm(grid.points_mm() / [68, 86, 62], axis=-1) < 1
    yield Scan(clouds, grid)
    yield Scan(egg * (1 + rng.uniform(0.02, 0.3) * clouds / clouds.std()), grid)
    yield Scan(rng.permutation(scan.data, axis=scan.slice_axis or 2), scan.grid)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--verbose", action="store_true", help="print the measures of every result")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    scans = [read_scan(case.image) for case in load_cases("validation", options.work, options.data, 2)]
    for path in sorted((options.data / "ljubljana").glob("*.nii.gz"))[::2]:
        scan, thinned = read_scan(path), np.s_[:, :, ::2]  # to 6 mm or more between slices
        scans.append(Scan(scan.data[thinned], scan.grid.cropped(thinned)))
    counts: Counter[tuple[str, str]] = Counter()
    for number, scan in enumerate(scans):
        results = list(spoiled(scan, rng))
        if number % 3 == 0:
            results += [("Not a brain", clinmorph.register(thing).quality) for thing in non_brains(scan, rng)]
        for kind, quality in results:
            counts[kind, quality.status] += 1
            if options.verbose:
                print(number, kind, quality, flush=True)
    rows = ([kind, *(counts[kind, one] for one in STATUSES)] for kind in sorted({kind for kind, _ in counts}))
    print_table(["Registration", *STATUSES], rows)


if __name__ == "__main__":
    exit_with(main)
