"""INSPIRE's inverse consistency: how far a brain's points end from home after both splines.

python -m benchmarks.round_trip --limit 2
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.datasets import DEFAULT_DATA, DEFAULT_WORK, load_cases
from benchmarks.scoring import score
from clinmorph.api import register
from clinmorph.atlas import load_atlas
from clinmorph.methods.table import METHODS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--set", default="simulated")
    parser.add_argument("--preset", choices=METHODS["inspire"].presets)
    parser.add_argument("--limit", type=int)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    parser.add_argument("--work", type=Path, default=DEFAULT_WORK)
    options = parser.parse_args()
    atlas = load_atlas()
    points_mm = atlas.grid.to_world(np.argwhere(atlas.brain))

    print("| Scan | Dice | Mean round trip (atlas voxels) | 99th percentile |\n|---|---|---|---|")
    for case in load_cases(options.set, options.work, options.data, options.limit):
        result = register(case.image, method="inspire", preset=options.preset)
        assert result.labels is not None
        returned_mm = result.mapping(result.mapping.inverse()(points_mm))
        voxels = np.linalg.norm(returned_mm - points_mm, axis=1) / atlas.grid.spacing_mm.min()
        dice = score(case, result.labels).dice
        print(
            f"| {case.id} | {dice:.3f} | {voxels.mean():.2f} | {np.percentile(voxels, 99):.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
