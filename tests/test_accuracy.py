"""The default's Dice on each scoring scan. A change that moves one by 0.01 must be meant, and published."""

import pytest

import clinmorph
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.scoring import score

DICE = {
    "clinical": {
        "ms1": 0.814,
        "ms2": 0.850,
        "ms3": 0.895,
        "ms4": 0.884,
        "ms5": 0.879,
        "ms6": 0.857,
        "ms7": 0.857,
    },
    "simulated": {"1000": 0.768, "1128": 0.772, "1001": 0.782},
}


@pytest.mark.parametrize("dataset", DICE)
def test_each_scan_keeps_its_dice(dataset, shared_data, tmp_path):
    found = {}
    for case in load_cases(dataset, tmp_path, shared_data, len(DICE[dataset])):
        result = clinmorph.register(case.image)
        assert result.quality.status == "ok"
        found[case.id] = score(case, result.labels).dice
    assert found == pytest.approx(DICE[dataset], abs=0.01)
