"""INSPIRE's inverse consistency: how far a brain's points end from home after both splines."""

import numpy as np

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.scoring import dice_of
from benchmarks.harness.tables import print_table
from clinmorph.api import register
from clinmorph.atlas import load_atlas
from clinmorph.methods.table import METHODS


def main() -> None:
    parser = parser_for(__doc__, limit=True)
    parser.add_argument("--set", default="simulated")
    parser.add_argument("--preset", choices=METHODS["inspire"].presets)
    options = parser.parse_args()
    atlas = load_atlas()
    points_mm = atlas.grid.to_world(np.argwhere(atlas.brain))
    rows = []
    for case in load_cases(options.set, options.work, options.data, options.limit):
        result = register(case.image, method="inspire", preset=options.preset)
        returned_mm = result.mapping(result.mapping.inverse()(points_mm))
        voxels = np.linalg.norm(returned_mm - points_mm, axis=1) / atlas.grid.spacing_mm.min()
        dice = dice_of(case, result.scan, result.mapping)
        rows.append([case.id, f"{dice:.3f}", f"{voxels.mean():.2f}", f"{np.percentile(voxels, 99):.2f}"])
    print_table(["Scan", "Dice", "Mean round trip (atlas voxels)", "99th percentile"], rows)


if __name__ == "__main__":
    exit_with(main)
