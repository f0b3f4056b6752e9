"""`clinmorph finetune`."""

import json
import shutil

import numpy as np
import pytest
import torch
import yaml

from clinmorph.zoo.catalogue import RECIPE
from lightning_modules.export import network_weights, read_checkpoint
from tests.training_fixtures import callback, weights


def test_it_reports_a_gain_resumes_and_hands_back_the_best_weights(finetune, tmp_path):
    options = tmp_path, "--steps=25", "--learning-rate=0.004", "--trainer.val_check_interval=10"
    assert finetune(*options, callback("Interrupt", step=12))[0] == 1
    status, out, _ = finetune(*options, callback("Spoil", step=20))
    assert status == 0 and "Resuming from step 10" in out and "nearer to a slower registration" in out
    summary = json.loads((tmp_path / "training/finetune.json").read_text())
    assert summary["score"] == "soft_agreement" and "dice" not in summary["after"]
    assert summary["after"]["soft_agreement"] > summary["before"]["soft_agreement"] + 0.002
    assert (tmp_path / "training/report.html").read_text().count("data:image/png") == 2
    best = read_checkpoint(tmp_path / "training/best.ckpt")
    assert best["global_step"] <= 20
    torch.testing.assert_close(weights(tmp_path), network_weights(best), rtol=0, atol=0)


def test_it_uses_labels_and_keeps_the_starting_weights_when_nothing_is_gained(
    finetune, bundle, cohort, tmp_path
):
    options = "--steps=1", "--data.preparation=[]", callback("Spoil", step=0)
    status, out, _ = finetune(tmp_path, *options, scans=cohort)
    assert status == 0 and "Held-out dice" in out and "of 2 scans" in out and "Nothing was gained" in out
    torch.testing.assert_close(weights(tmp_path), weights(bundle), rtol=0, atol=0)


def test_the_rate_is_lowered_once_and_kept_by_a_resumed_run(finetune, bundle, tmp_path, monkeypatch):
    def rate(folder):
        return yaml.safe_load((folder / RECIPE).read_text())["model"]["init_args"]["learning_rate"]

    once, twice = tmp_path / "once", tmp_path / "twice"
    assert finetune(once, "--steps=1")[0] == 0
    monkeypatch.setattr("lightning_modules.base.BundleModule.finetune_rate", 0.5)
    assert "Resuming from step 1" in finetune(once, "--steps=2")[1]
    assert "differs in its model" in finetune(once, "--steps=3", "--learning-rate=0.5")[2]
    assert finetune(twice, "--steps=1", start=once)[0] == 0
    assert [rate(once), rate(twice)] == pytest.approx([rate(bundle) / 10] * 2)


def test_it_refuses_one_scan_its_own_folder_and_foreign_classes(finetune, bundle, cohort, tmp_path):
    assert "at least two" in finetune(tmp_path / "out", scans=cohort / "Roe0.nii")[2]
    assert "being fine-tuned" in finetune(bundle)[2]
    recipe = shutil.copytree(bundle, tmp_path / "other") / RECIPE
    recipe.write_text(recipe.read_text().replace("lightning_modules.data.CohortDataModule", "pathlib.Path"))
    status, _, error = finetune(tmp_path / "out", start=tmp_path / "other")
    assert status == 2 and "not one of clinmorph's classes" in error and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_two_processes_equal_one_on_the_joined_batch(finetune, cohort, tmp_path):
    common = "--steps=2", "--trainer.val_check_interval=2", "--trainer.log_every_n_steps=1"
    common += "--data.preparation=[]", callback("Recorder", folder=str(tmp_path))
    assert finetune(tmp_path / "two", *common, "--devices=2", scans=cohort)[0] == 0
    assert finetune(tmp_path / "one", *common, "--data.batch_size=2", scans=cohort)[0] == 0
    first, second, joined = (torch.load(tmp_path / f"{name}.pt") for name in ("0-of-2", "1-of-2", "0-of-1"))

    for name in ("indices", "seeds"):  # the samples, and what their augmentation is drawn from
        assert first[name][0] != second[name][0]  # a later step may span two passes over so few scans
        assert [a + b for a, b in zip(first[name], second[name], strict=True)] == joined[name]
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    torch.testing.assert_close(first["gradients"][0], joined["gradients"][0], rtol=1e-3, atol=1e-6)
    two, one = (
        network_weights(read_checkpoint(tmp_path / run / "training/last.ckpt")) for run in ("two", "one")
    )
    torch.testing.assert_close(two, first["weights"], rtol=0, atol=0)
    for name, weight in one.items():
        if name.endswith("weight"):  # a bias before a normalisation has only rounding for a gradient
            torch.testing.assert_close(first["weights"][name], weight, rtol=0, atol=2e-5)
    assert first["logged"] == pytest.approx(np.mean([first["losses"], second["losses"]], axis=0))
    assert first["validation"] == second["validation"] == pytest.approx(joined["validation"], abs=2e-3)
    assert "val/dice" in first["validation"]
    written = [
        [path for path in rank["written"] if str(tmp_path / "two") in path] for rank in (first, second)
    ]
    assert written[0] and not written[1]
