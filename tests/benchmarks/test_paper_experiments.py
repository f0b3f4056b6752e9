"""The papers' experiments, on one scan and without training."""

import nibabel as nib
import numpy as np
import pytest

from benchmarks.harness.datasets import load_cases, stripped_training_cohort
from benchmarks.papers import networks
from benchmarks.papers.networks import Trainings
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
    trainings.with_alpha(0.3, 0.5)
    monkeypatch.undo()
    loss, flow = (Run(command[command.index("train") + 1 :]).recipe for command in commands)
    model, data = loss["model"]["init_args"], loss["data"]["init_args"]
    assert (model["similarity"], model["smoothness_weight"], model["dice_weight"]) == ("smse", 0.7, 0)
    assert loss["seed_everything"] == data["seed"] == 3
    assert [cohort["slices"] for cohort in data["cohorts"]] == ["paper"]
    model = flow["model"]["init_args"]
    assert (model["alpha"], model["smoothness_weight"], model["dice_weight"]) == (0.3, 0.5, 0)
