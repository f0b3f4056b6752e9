"""`clinmorph train`, on a tiny network and cohort."""

import csv
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from clinmorph import InputError
from clinmorph.zoo import load_network
from lightning_modules.export import export_checkpoint, read_checkpoint
from lightning_modules.run.configs import read_config
from lightning_modules.run.recipes import bundle_config
from lightning_modules.train import Run
from tests.training_fixtures import CONFIGS, TINY, callback, weights


def test_training_writes_a_bundle_logs_and_pictures(bundle):
    assert load_network(bundle, model="sparsevm")[0].flow.weight.abs().max() > 1e-3
    with (bundle / "training/logs/version_0/metrics.csv").open() as file:
        columns = set(csv.DictReader(file).fieldnames)
    assert {"train/similarity", "train/smoothness", "train/dice", "val/dice", "val/folded_percent"} <= columns
    assert list((bundle / "training/pictures").glob("*.png"))


def test_an_interrupted_run_resumes_to_the_same_weights(run_cli, recipe, bundle, tmp_path):
    assert run_cli("train", *recipe, "-o", tmp_path, callback("Interrupt", step=3))[0] == 1
    assert not (tmp_path / "models").exists()
    status, out, _ = run_cli("train", *recipe, "-o", tmp_path)
    assert status == 0 and "Resuming from step 2 of 6" in out
    torch.testing.assert_close(weights(tmp_path), weights(bundle))


def test_a_checkpoint_exports_and_a_newer_or_foreign_one_is_refused(recipe, bundle, tmp_path):
    checkpoint = bundle / "training" / "last.ckpt"
    torch.testing.assert_close(weights(export_checkpoint(checkpoint, tmp_path / "out")), weights(bundle))
    with pytest.raises(InputError, match="differs in its model"):
        Run([*recipe, "-o", str(bundle), "--model.window_mm=30"])
    torch.save({"clinmorph": {"format_version": 99}}, tmp_path / "newer.ckpt")
    with pytest.raises(InputError, match="needs a newer clinmorph"):
        export_checkpoint(tmp_path / "newer.ckpt", tmp_path / "newer")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--config", "{folder}/typo.yaml"], "windw_mm"),
        (["--config", "{include: absent.yaml}"], "includes absent.yaml"),
        (["--config", "{folder}/absent.yaml"], "absent.yaml"),
        (['--data.cohorts=[{"path": "{folder}/empty"}]'], "holds no scans"),
        (["--trainer.accelerator=gpu", "--devices=64"], "64 GPUs are asked for"),
        (["--weights={bundle}", "--model.network.init_args.head=[4]"], "do not fit"),
        (["--data.spacing_mm=4"], "spacing_mm is 8"),
    ],
)
def test_one_clear_message_before_training(run_cli, recipe, bundle, tmp_path, arguments, message):
    (tmp_path / "empty").mkdir()
    (tmp_path / "typo.yaml").write_text("model: {init_args: {windw_mm: 9}}")
    arguments = [
        text.replace("{folder}", str(tmp_path)).replace("{bundle}", str(bundle)) for text in arguments
    ]
    status, _, error = run_cli("train", *recipe, "-o", tmp_path / "out", *arguments)
    assert status == 2 and message in error and error.count("\n") == 1, error
    assert not (tmp_path / "out").exists()


def test_a_loss_that_is_not_finite_stops_the_run_and_spoils_no_checkpoint(run_cli, recipe, tmp_path):
    spoil = callback("Spoil", step=2, size=1e39)
    status, _, error = run_cli("train", *recipe, "-o", tmp_path, spoil, "--trainer.log_every_n_steps=50")
    assert status == 1 and "not finite" in error
    assert read_checkpoint(tmp_path / "training/last.ckpt")["global_step"] == 2


def test_a_recipe_runs_by_name_on_the_users_scans(run_cli, cohort, cache, tmp_path, monkeypatch):
    """Far from the checkout, and with none of the public data."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CLINMORPH_DATA", raising=False)
    status, _, error = run_cli("train", "sparsevm", "-o", "out")
    assert status == 2 and "`clinmorph data fetch ixi head-labels ljubljana stroke/shapes`" in error
    assert "Give a recipe" in run_cli("train", "-o", "out")[2]
    assert "Run `clinmorph train wmh_start`" in run_cli("train", "wmh", "-o", "out")[2]
    assert "flowreg_a, flowreg_a_paper" in run_cli("train", "sparsvm")[2] and not list(tmp_path.iterdir())

    run = Run(["sparsevm", "--cohort", str(cohort), "--config=configs/demo.yaml", "-o", "out", *TINY[1:]])
    assert [case.id for case in run.datamodule.cases(training=True)] == ["Roe0", "Roe1", "Roe2"]
    assert run.datamodule.cache_folder == Path("out/training/cache") and run.trainer.max_steps == 10


def test_a_config_lies_over_the_one_beside_it_that_it_includes(recipe, tmp_path):
    (tmp_path / "ours.yaml").write_text("model: {init_args: {window_mm: 30, dice_weight: 2}}")
    (tmp_path / "mine.yaml").write_text("include: ours.yaml\nmodel: {init_args: {dice_weight: 3}}")
    model = Run([*recipe, f"--config={tmp_path / 'mine.yaml'}", "-o", str(tmp_path / "out")]).model
    assert (model.window_mm, model.dice_weight) == (30, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "configs",
    [
        ["sparsevm", "sparsevm_smse"],
        ["voxelmorph"],
        ["sparsevm_paper"],
        ["voxelmorph_paper"],
        ["sparsevm", "ddp"],
    ],
    ids="+".join,
)
def test_each_config_takes_a_step(configs, data, tmp_path):
    """With its own network and losses, on coarse voxels."""
    files = [f"--config={CONFIGS / name}.yaml" for name in configs]
    coarse = ["--model.network.init_args.spacing_mm=8", "--data.spacing_mm=8", "--data.workers=0"]
    here = ["--trainer.accelerator=cpu", "--devices=1", "--trainer.strategy=auto", "--trainer.max_steps=1"]
    # oneDNN's bfloat16 gradients are wrong on volumes of 2 voxels a side, which only these coarse ones reach.
    run = Run([*files, *data, *coarse, *here, "--trainer.precision=32-true", "-o", str(tmp_path)])
    before = run.model.network.flow.weight.clone()
    run.fit()
    assert not torch.equal(before, run.model.network.flow.weight)


def test_the_baseline_has_sparsevms_data_size_and_steps():
    sparse, dense = (read_config(CONFIGS / f"{name}.yaml") for name in ("sparsevm", "voxelmorph"))
    for config in (sparse, dense):
        settings = config["model"]["init_args"]
        del settings["similarity"], settings["network"]["init_args"]["masks"], config["model"]["class_path"]
    assert all(sparse[part] == dense[part] for part in ("model", "data", "trainer"))


def test_the_sweep_sets_real_options(recipe, tmp_path):
    parameters = yaml.safe_load((CONFIGS / "sweep.yaml").read_text())["parameters"]
    run = Run(
        [*recipe, "-o", str(tmp_path), *(f"--{key}={one['values'][0]}" for key, one in parameters.items())]
    )
    assert (run.model.window_mm, run.model.smoothness_weight) == (6, 0.5)


def test_a_bundles_recipe_keeps_its_accumulation_on_another_cohort(bundle, tmp_path):
    stored = shutil.copytree(bundle, tmp_path / "copy") / "configs/recipe.yaml"
    stored.write_text(stored.read_text().replace("accumulate_grad_batches: 1", "accumulate_grad_batches: 4"))
    assert bundle_config(tmp_path / "copy", "scans")["trainer"]["accumulate_grad_batches"] == 4
