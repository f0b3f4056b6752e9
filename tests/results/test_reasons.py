"""The words that tell disease from a failed registration."""

from dataclasses import replace

import numpy as np
import pytest

from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.results.disease import find_mass
from clinmorph.results.measures import Measures
from clinmorph.results.quality import judge
from clinmorph.segmentation import Segmentation

DISPLACED = Measures(0.4, 0.3, 1, 0, 3, 1, 1, 1, {"left lateral ventricle": 0.2}, (), False, 0.5, 0.1)


@pytest.fixture(scope="module")
def mass():
    """A ball of 65 ml in the left frontal lobe."""
    grid = Grid.centred((90, 100, 30), (2, 2, 5), (0, -18, 10))
    ball = np.linalg.norm(grid.points_mm() - [-30, 15, 25], axis=-1) < 25
    found = Segmentation(Scan(ball, grid), (), None, ball.astype(np.float32))
    return find_mass(found, load_atlas(), Mapping.identity())


def test_a_warning_beside_a_tumour_is_put_down_to_it(mass):
    quality = judge(DISPLACED, load_atlas(), mass)
    (reason,) = quality.reasons
    assert quality.status == "check" and reason.startswith("Probably disease")
    assert "left hemisphere" in reason and mass.volume_ml == pytest.approx(65.4, rel=0.03)


def test_a_tumour_excuses_nothing_far_from_it_and_no_poor_fit(mass):
    far = replace(DISPLACED, disagreements=DISPLACED.disagreements | {"right cerebellum": 0.4})
    first, second = judge(far, load_atlas(), mass).reasons
    assert "may be wrong" in first and first.endswith(": right cerebellum.") and "left lateral" in second
    for measures in (replace(DISPLACED, fit=0.2), replace(far, disagreements={"left hemisphere": 0.8})):
        assert judge(measures, load_atlas(), mass) == judge(measures, load_atlas())
