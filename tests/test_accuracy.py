"""The default's Dice on each scoring scan. A change that moves one by 0.01 must be meant, and published."""

import pytest

import clinmorph
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.scoring import score

DICE = {
    "clinical": {
        "ms1": 0.813,
        "ms2": 0.838,
        "ms3": 0.883,
        "ms4": 0.866,
        "ms5": 0.875,
        "ms6": 0.857,
        "ms7": 0.860,
    },
    "simulated": {"1000": 0.766, "1128": 0.762, "1001": 0.788},
}


@pytest.mark.parametrize("dataset", DICE)
def test_each_scan_keeps_its_dice(dataset, shared_data, tmp_path):
    found = {}
    for case in load_cases(dataset, tmp_path, shared_data, len(DICE[dataset])):
        result = clinmorph.register(case.image)
        assert result.quality.status == "ok"
        found[case.id] = score(case, result.labels).dice
    assert found == pytest.approx(DICE[dataset], abs=0.01)
