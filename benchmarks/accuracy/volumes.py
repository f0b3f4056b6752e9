"""The ventricles' volume on the scans that choose settings.

The factor on the network's odds of ventricle is chosen here, so that the registered ventricles are a little
larger than the network's own, which are too small on the validation set. On T1 it is a compromise: that set's
true volume asks for less, and the FLAIR of the same visits for more.
"""

import copy
from dataclasses import replace

import numpy as np

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.tables import print_table
from clinmorph import pipeline
from clinmorph.atlas.labels import VENTRICLE_IDS, tissue_classes
from clinmorph.geometry import Scan
from clinmorph.geometry.filters import shrink
from clinmorph.io import read_labels, read_scan
from clinmorph.plan import Plan, make_plan
from clinmorph.visit import Inputs

_VISITS = ("patient01_study1", "patient03_study2", "patient04_study1")
_SLICES_MM = 6.0


def with_ventricle_odds(plan: Plan, factor: float) -> Plan:
    """One factor for every contrast, in place of those in the tissue bundle."""
    model = plan.options.models["tissue"]
    metadata = copy.deepcopy(model.metadata)
    calibration = metadata["clinmorph"]["settings"]["calibration"]
    calibration["ventricle_odds"] = dict.fromkeys(("t1", "flair", "t2"), factor)
    return plan.with_models({"tissue": replace(model, metadata=metadata)})


def volumes_ml(scan: Scan, factors: list[float]) -> list[float]:
    """The network's ventricles, then the registered ones at each factor."""
    found: list[np.ndarray] = []
    for factor in (1.0, *factors):
        result = pipeline.run(Inputs(scan), with_ventricle_odds(make_plan(), factor))
        assert result.found is not None
        grid, ids = result.found.grid, np.array(VENTRICLE_IDS)
        registered = np.isin(result.atlas.labels_on(grid, result.mapping), ids)
        found.append(
            registered if found else np.isin(result.found.atlas_tissues.argmax(-1), tissue_classes(ids))
        )
    return [float(one.sum() * grid.voxel_volume_mm3 / 1000) for one in found]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--factors", type=float, nargs="+", default=[1, 2, 3, 8])
    options = parser.parse_args()
    cases = load_cases("validation", options.work, options.data)
    truths = (read_labels(case.truth) for case in cases)
    true_ml = np.mean(
        [np.isin(one, VENTRICLE_IDS).sum() * grid.voxel_volume_mm3 / 1000 for one, grid in truths]
    )
    groups = {f"Validation T1, truly {true_ml:.1f}": [read_scan(case.image) for case in cases]}
    for contrast in ("T1W", "FLAIR", "T2W"):
        scans = (read_scan(options.data / "ljubljana" / f"{visit}_{contrast}.nii.gz") for visit in _VISITS)
        groups[f"Ljubljana {contrast}"] = [
            Scan(*shrink(one.data, one.grid, [0, 0, _SLICES_MM])) for one in scans
        ]
    rows = [
        [name, *(f"{ml:.1f}" for ml in np.mean([volumes_ml(one, options.factors) for one in scans], axis=0))]
        for name, scans in groups.items()
    ]
    header = ["Mean volume, ml", "The network's", *(f"Registered, odds times {k:g}" for k in options.factors)]
    print_table(header, rows)


if __name__ == "__main__":
    exit_with(main)
