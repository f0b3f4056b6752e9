"""The default's Dice on each scoring scan. A change that moves one by 0.01 must be meant, and published."""

import pytest

import clinmorph
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.scoring import score

DICE = {
    "clinical": {
        "ms1": 0.820,
        "ms2": 0.838,
        "ms3": 0.888,
        "ms4": 0.877,
        "ms5": 0.870,
        "ms6": 0.866,
        "ms7": 0.859,
    },
    "simulated": {"1000": 0.767, "1128": 0.764, "1001": 0.792},
}


@pytest.mark.parametrize("dataset", DICE)
def test_each_scan_keeps_its_dice(dataset, shared_data, tmp_path):
    found = {}
    for case in load_cases(dataset, tmp_path, shared_data, len(DICE[dataset])):
        result = clinmorph.register(case.image)
        assert result.quality.status == "ok"
        found[case.id] = score(case, result.labels).dice
    assert found == pytest.approx(DICE[dataset], abs=0.01)
