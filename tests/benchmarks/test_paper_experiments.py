"""The papers' experiments, on one scan and with one step of training."""

import nibabel as nib
import numpy as np
import pytest
import yaml

from benchmarks import papers
from benchmarks.datasets import load_cases, stripped_training_cohort
from benchmarks.paper_networks import Trainings
from clinmorph.io.cohorts import read_cohort


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("work")


@pytest.fixture
def run_experiment(few_scans, work, capsys):
    """The cells of the printed tables, by each row's first."""

    def run(*arguments):
        assert papers.main([*arguments, "--limit=1", f"--work={work}", f"--data={few_scans}"]) == 0
        lines = (line for line in capsys.readouterr().out.splitlines() if line.startswith("|"))
        rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
        return {name: cells for name, *cells in reversed(list(rows))}

    return run


def mean_in(cell):
    return float(cell.split()[0])


def trained_settings(work, name):
    (recipe,) = (work / "trained").glob(f"{name}-*/configs/recipe.yaml")
    return yaml.safe_load(recipe.read_text())


def test_no_training_scan_has_labels_or_a_skull_and_none_is_scored(few_scans, work):
    cases = read_cohort(stripped_training_cohort(work, few_scans))
    training = [case for case in cases if case.fields["split"] == "train"]
    assert len(training) == 2 and not any(case.files for case in training)
    image = nib.load(training[0].image)
    assert 1000 < np.count_nonzero(image.get_fdata()) * np.prod(image.header.get_zooms()) / 1000 < 1900
    (scored,) = load_cases("sparse-validation", work, few_scans)
    assert scored.stripped and scored.id not in [case.id for case in training]
    assert nib.load(scored.image).header.get_zooms() == (1, 1, 7)


def test_a_loss_is_trained_without_labels_and_compared(run_experiment, few_scans, work):
    barely_trained = Trainings(work, few_scans, steps=1, seed=3).with_loss("SparseVM-SMSE", 0.7)
    recipe = trained_settings(work, "SparseVM-SMSE")
    model, data = recipe["model"]["init_args"], recipe["data"]["init_args"]
    assert (model["similarity"], model["smoothness_weight"], model["dice_weight"]) == ("smse", 0.7, 0)
    assert recipe["seed_everything"] == data["seed"] == 3
    assert [cohort["slices"] for cohort in data["cohorts"]] == ["paper"]

    table = run_experiment("losses", "--bundles", "-", barely_trained, "sparsevm")
    assert table["Mean (SD)"] == ["affine", "SparseVM-SMSE", "SparseVM-SLCC"]
    affine, barely, shipped = map(mean_in, table["Dice"])
    assert barely == pytest.approx(affine, abs=0.03) and shipped > affine


def test_the_alpha_sweep_trains_and_measures_a_network(run_experiment, work):
    table = run_experiment("alpha", "--values", "0.3", "--flow-lambda=0.5", "--steps=1")
    model = trained_settings(work, "FlowReg-O")["model"]["init_args"]
    assert (model["alpha"], model["smoothness_weight"], model["dice_weight"]) == (0.3, 0.5, 0)
    flow = table["Alpha"].index("Mean flow, mm")
    assert mean_in(table["A alone"][flow]) == 0 < mean_in(table["0.3"][flow])


def test_the_refinement_s_sweeps_agree_where_they_meet(run_experiment):
    _, affine, refined = run_experiment("spacing", "--values", "7")["7"]
    in_15_mm_window, _ = run_experiment("window", "--values", "15")["15"]
    assert mean_in(in_15_mm_window) == pytest.approx(mean_in(refined), abs=0.005)
    assert mean_in(refined) > mean_in(affine) + 0.03
