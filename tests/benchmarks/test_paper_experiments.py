"""The papers' experiments, on one scan and without training."""

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from benchmarks.harness.datasets import BenchmarkCase, load_cases, stripped_training_cohort
from benchmarks.papers import flowreg_table, networks
from benchmarks.papers.__main__ import planned_test
from benchmarks.papers.networks import Trainings
from clinmorph.geometry import Grid, Mapping
from clinmorph.io import write_image
from clinmorph.io.cohorts import read_cohort
from lightning_modules.train import Run


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("work")


def test_no_training_scan_has_labels_or_a_skull_and_none_is_scored(few_scans, work):
    cases = read_cohort(stripped_training_cohort(work, few_scans))
    training = [case for case in cases if case.fields["split"] == "train"]
    assert len(training) == 2 and not any(case.files for case in training)
    image = nib.load(training[0].image)
    assert 1000 < np.count_nonzero(image.get_fdata()) * np.prod(image.header.get_zooms()) / 1000 < 1900
    (scored,) = load_cases("sparse-validation", work, few_scans)
    assert scored.stripped and scored.id not in [case.id for case in training]
    assert nib.load(scored.image).header.get_zooms() == (1, 1, 7)


def test_the_experiments_networks_train_without_labels(few_scans, work, monkeypatch):
    commands, trainings = [], Trainings(work, few_scans, steps=1, seed=3)
    monkeypatch.setattr(networks.subprocess, "run", lambda command, **_: commands.append(command))
    trainings.with_loss("SparseVM-SMSE", 0.7)
    trainings.with_alpha(0.2)
    trainings.with_window(9)
    trainings.with_window(15)
    monkeypatch.undo()
    loss, flow, narrow, wide = (Run(command[command.index("train") + 1 :]).recipe for command in commands)
    model, data = loss["model"]["init_args"], loss["data"]["init_args"]
    assert (model["similarity"], model["smoothness_weight"], model["dice_weight"]) == ("smse", 0.7, 0)
    assert loss["seed_everything"] == data["seed"] == 3
    assert [cohort["slices"] for cohort in data["cohorts"]] == ["paper"]
    model = flow["model"]["init_args"]
    assert (model["alpha"], model["dice_weight"], model["teacher_weight"]) == (0.2, 0, 0)
    assert model["smoothness_weight"] == pytest.approx(0.08, abs=0.005)
    assert [one["model"]["init_args"]["window_mm"] for one in (narrow, wide)] == [9, 15]


def test_the_planned_test_is_a_plain_paired_t_test():
    plain, sparse = [0.70, 0.72, 0.75, 0.71], [0.71, 0.74, 0.745, 0.73]
    p = stats.ttest_rel(sparse, plain).pvalue
    assert planned_test(sparse, plain).endswith(f"ahead on 3 of 4, p = {p:.2g}")


def test_the_best_of_a_row_is_the_one_nearest_its_ideal():
    def scans(ratio, correlation, *angles):
        shared = {"volume_ratio_brain": ratio, "correlation": correlation}
        return [shared | {"head_angle_degrees": angle} for angle in angles]

    assert flowreg_table.table({"x": scans(0.8, 0.9, -2, 2), "y": scans(1.1, 0.7, 3, 4)}).splitlines()[
        2:
    ] == [
        "| Volume ratio, brain | 0.800 | **1.100** |",
        "| Head angle, degrees, SD | 2.0 | **0.5** |",
        "| Correlation | **0.900** | 0.700 |",
    ]


def test_a_peers_field_is_inverted_though_the_scan_lies_far_from_the_atlas(tmp_path):
    grid = Grid.centred((20, 20, 20), 2.0, (150, 0, 0))
    write_image(tmp_path / "scan.nii", np.random.default_rng(0).random(grid.shape, np.float32), grid)
    case = BenchmarkCase("far", "one", tmp_path / "scan.nii", tmp_path / "unused")
    field = Mapping.from_displacement(grid, 0.2 * grid.points_mm() - [180, 0, 0])
    points_mm = grid.to_world([[3, 4, 5], [15, 10, 12]])
    returned_mm = flowreg_table.invertible(field, case).inverse()(field(points_mm))
    np.testing.assert_allclose(returned_mm, points_mm, atol=0.05)
