"""Each measure against a closed form or an outside implementation."""

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from clinmorph.atlas.structures import BRAIN_STRUCTURES, number_structures
from clinmorph.evaluation import flowreg_measures as flowreg
from clinmorph.evaluation import statistics
from clinmorph.evaluation.averages import Averages
from clinmorph.evaluation.deformation import folding_and_spread, inverse_error_mm
from clinmorph.evaluation.overlap import overlaps
from clinmorph.geometry import Grid, Mapping


def blobs(rng, shape):
    return np.digitize(ndimage.gaussian_filter(rng.normal(size=shape), 2), [0, 0.04])


def test_overlap_agrees_with_simpleitk_and_distance_with_monai(rng, oblique_grid):
    import torch
    from monai.metrics import compute_hausdorff_distance

    found, truth = blobs(rng, oblique_grid.shape), blobs(rng, oblique_grid.shape)
    referee = sitk.LabelOverlapMeasuresImageFilter()
    referee.Execute(*(sitk.GetImageFromArray(labels.astype(np.uint8)) for labels in (found, truth)))
    for label, score in enumerate(overlaps(found, truth, 2, oblique_grid), 1):
        assert score.dice == pytest.approx(referee.GetDiceCoefficient(label))
        assert score.jaccard == pytest.approx(referee.GetJaccardCoefficient(label))
        masks = (torch.from_numpy(labels == label)[None, None] for labels in (found, truth))
        expected = compute_hausdorff_distance(*masks, percentile=95, spacing=oblique_grid.spacing_mm.tolist())
        assert score.hausdorff95_mm == pytest.approx(expected.item(), abs=1e-4)


def test_a_structure_absent_from_the_truth_is_missing_and_one_not_found_is_zero():
    truth, found = np.zeros((2, 6, 6, 6), int)
    truth[:2], found[4:] = 1, 2
    not_found, only_found, in_neither = overlaps(found, truth, 3, Grid.centred((6, 6, 6), 1))
    assert not_found.dice == 0 and np.isnan(not_found.hausdorff95_mm)
    assert np.isnan(only_found.dice) and np.isnan(in_neither.dice)


def test_interpolated_slices_are_not_scored():
    truth, acquired = np.ones((4, 4, 6), int), np.indices((4, 4, 6))[2] % 3 == 0
    (score,) = overlaps(truth * acquired, truth, 1, Grid.centred((4, 4, 6), 1), acquired)
    assert (score.dice, score.hausdorff95_mm) == (1, 0)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
def test_the_31_structures(dtype):
    ids = np.arange(256, dtype=dtype)
    numbers = number_structures(ids, BRAIN_STRUCTURES)
    single = [4, 11, 23, 30, 31, 32, *range(35, 42), 44, 45, *range(47, 53), *range(55, 63)]
    assert ids[numbers > 0].tolist() == [*single, *range(100, 208)]
    assert len(set(numbers[single])) == 29 and numbers.max() == 31
    assert numbers[100] == numbers[206] != numbers[101] == numbers[207]


def test_surface_distance_of_concentric_spheres_ignores_the_hole_that_one_leaves_in_the_other():
    grid = Grid.centred((70, 70, 47), (1, 1, 1.5))
    radius_mm = np.linalg.norm(grid.points_mm(), axis=-1)
    inner = radius_mm < 10
    assert flowreg.surface_distance_mm(inner, (radius_mm < 30) & ~inner, grid) == pytest.approx(20, abs=0.8)


@pytest.mark.parametrize("degrees", [-25, 0, 7])
def test_head_angle_is_the_turn_that_was_applied(degrees):
    grid = Grid.centred((60, 60, 24), (4, 4, 7), (300, -40, 10), np.diag([-1.0, 1, 1]))
    x, y, z = np.moveaxis(grid.points_mm() - grid.centre_mm, -1, 0)
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    radius = np.sqrt(
        ((cosine * x + sine * y) / 70) ** 2 + ((cosine * y - sine * x) / 95) ** 2 + (z / 70) ** 2
    )
    assert flowreg.head_angle_degrees((4 * (1 - radius)).clip(0, 1), grid) == pytest.approx(degrees, abs=0.6)


@given(st.integers(0, 1000))
def test_weighted_intensity_measures_equal_scipy_on_repeated_voxels(seed):
    rng = np.random.default_rng(seed)
    fixed, weights = rng.random(400), rng.integers(0, 3, 400)
    moved = 0.6 * fixed + 0.4 * rng.random(400)
    a, b = np.repeat(moved, weights), np.repeat(fixed, weights)
    joint = np.histogram2d(a, b, 32, [(0, 1), (0, 1)])[0]
    information = stats.entropy(joint.sum(0)) + stats.entropy(joint.sum(1)) - stats.entropy(joint.ravel())
    first, second = (np.histogram(values, 256, (0, 1))[0] / len(a) for values in (a, b))
    assert flowreg.mutual_information(moved, fixed, weights) == pytest.approx(information)
    assert flowreg.correlation(moved, fixed, weights) == pytest.approx(stats.pearsonr(a, b).statistic)
    assert flowreg.pixelwise_agreement(moved, fixed, weights) == pytest.approx(np.mean((a - b) ** 2))
    assert flowreg.intensity_difference(moved, fixed, weights) == pytest.approx(
        np.mean((first - second) ** 2)
    )


def test_deformation_measures_of_a_sine_wave():
    grid = Grid.centred((400, 4, 4), 0.25)
    everywhere, wave = np.ones(grid.shape, bool), 2 * np.pi / 50
    phase = wave * grid.points_mm()[..., :1]

    def bent(slope):
        return Mapping.from_displacement(grid, slope / wave * np.sin(phase) * [1, 0, 0])

    # The Jacobian is 1 + slope * cos(phase), and 1 + 2 cos is negative for a third of a period.
    assert folding_and_spread(bent(2), grid, everywhere)[0] == pytest.approx(1 / 3, abs=0.01)
    expected = (0, np.log(1 + 0.5 * np.cos(phase)).std())
    assert folding_and_spread(bent(0.5), grid, everywhere) == pytest.approx(expected, abs=1e-3)
    error_mm = inverse_error_mm(bent(0.5), Mapping.identity(), grid, everywhere)
    assert error_mm == pytest.approx(0.5 / wave * 2 / np.pi, rel=1e-3)


def test_averages_follow_confidence_and_fill_the_gaps():
    averages, seen = Averages(Grid.centred((1, 3), 1)), np.array([[True, True, False]])
    averages.add({"image": np.full((1, 3), 1.0)}, np.array([[0.75, 0, 0]]), seen)
    averages.add({"image": np.full((1, 3), 5.0)}, np.array([[0.25, 0, 0]]), seen)
    assert averages.means()["image"][0] == pytest.approx([2, 3, 0], abs=1e-4)
    assert averages.coverage[0].tolist() == [1, 0, 0]


def test_description_and_interval():
    found = statistics.describe([1, 2, 3, 4, 10])
    assert [found[key] for key in ("mean", "sd", "median", "mad")] == pytest.approx([4, 12.5**0.5, 3, 1])
    margin = 2.776 * (12.5 / 5) ** 0.5  # from a table of Student's t, with four degrees of freedom
    assert (found["ci95_low"], found["ci95_high"]) == pytest.approx((4 - margin, 4 + margin), abs=1e-3)


def test_paired_tests(rng):
    before = rng.normal(size=6)
    after = before + rng.uniform(0.1, 1, 6)
    found = statistics.compare(after - before, larger_is_better=True)
    assert found["t_test_p"] == pytest.approx(stats.ttest_rel(after, before).pvalue)
    assert (found["wilcoxon_p"], found["share_improved"]) == (2 / 2**6, 1)
    assert statistics.compare(after - before, larger_is_better=False)["share_improved"] == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("differences", [[], [0.1], [0, 0, 0], [0.2, 0.2]])
def test_too_little_to_test_claims_nothing(differences):
    found = statistics.compare(differences, larger_is_better=True)
    assert np.isnan(found["t_test_p"]) and not found["wilcoxon_p"] < 0.5


def test_holm():
    corrected = statistics.holm([0.01, 0.04, np.nan, 0.03, 0.005])
    assert corrected == pytest.approx([0.03, 0.06, np.nan, 0.06, 0.02], nan_ok=True)
