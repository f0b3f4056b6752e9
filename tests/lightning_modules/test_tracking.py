"""What reaches Weights & Biases, and when it is kept offline."""

import json
import os
import shutil
from pathlib import Path

import pytest
import yaml

from lightning_modules.run.privacy import without_absolute_paths, without_paths
from lightning_modules.run.tracking import prepare_wandb
from tests.lightning_modules.test_training import wandb_records
from tests.stored import V1
from tests.training_fixtures import CONFIGS


@pytest.mark.parametrize(
    ("netrc", "settings", "mode"),
    [
        (".netrc", "base_url = http://localhost:8080", None),
        ("_netrc", "base_url = http://localhost:8080", None),
        (".netrc", "", "offline"),  # the login is for another server
        ("none", "mode = disabled", None),
    ],
)
def test_a_self_hosted_login_is_found(tmp_path, monkeypatch, netrc, settings, mode):
    (tmp_path / netrc).write_text("machine localhost:8080 login user password made-up")
    (tmp_path / ".config/wandb").mkdir(parents=True)
    (tmp_path / ".config/wandb/settings").write_text(f"[default]\n{settings}\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    prepare_wandb(tmp_path)
    assert os.environ.get("WANDB_MODE") == mode


def recipe_with(path):
    transforms = [
        {"_target_": "Lesions", "shapes": path},
        {"_target_": "OneOf", "transforms": [{"path": [path]}]},
    ]
    cohorts = [{"path": path, "slices": "paper", "transforms": transforms}]
    return {"data": {"init_args": {"cohorts": cohorts, "synthesis": transforms}}}


@pytest.mark.parametrize("path", ["/home/Roe", "~/Roe", "C:\\Roe", "\\\\server\\Roe"])
def test_a_stored_recipe_has_no_absolute_path(path):
    stored = json.dumps(without_absolute_paths(recipe_with(path)))
    assert "Roe" not in stored and "Lesions" in stored and "paper" in stored


def test_a_relative_path_is_stored_but_not_shared(tmp_path, monkeypatch):
    assert without_absolute_paths(recipe_with("Roe")) == recipe_with("Roe")
    assert "Roe" not in json.dumps(without_paths(recipe_with("Roe")))
    monkeypatch.chdir(tmp_path)
    Path("masks/Roe").mkdir(parents=True)
    assert "Roe" not in json.dumps(without_paths({"data": {"_target_": "Own", "folder": "masks/Roe"}}))


def test_no_relative_cohort_path_is_uploaded(run_cli, tmp_path, monkeypatch):
    import wandb

    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / name))
    # As after an earlier run in the same program: W&B has read its settings, and works in another folder.
    (tmp_path / "earlier").mkdir()
    monkeypatch.chdir(tmp_path / "earlier")
    monkeypatch.delenv("WANDB_X_DISABLE_META", raising=False)
    wandb.teardown()
    wandb.init(mode="offline").finish()
    monkeypatch.chdir(tmp_path)
    shutil.copytree(V1 / "scans", "Roe")
    options = [
        "--config",
        V1 / "recipe.yaml",
        "--config",
        CONFIGS / "wandb.yaml",
        "--trainer.accelerator=cpu",
    ]
    try:
        status = run_cli("train", *options, '--data.cohorts=[{"path": "Roe", "copies": 1}]', "-o", "run")[0]
    finally:
        wandb.teardown()
    assert status == 0 and "path: Roe" in Path("run/configs/recipe.yaml").read_text()
    records = wandb_records(tmp_path / "run")[0]
    entries = [entry for record in records for entry in record.artifact.manifest.contents]
    uploaded = {entry.path: Path(entry.local_path).read_bytes() for entry in entries}
    assert (
        yaml.safe_load(uploaded["configs/recipe.yaml"])["data"]["init_args"]["cohorts"][0]["path"] == "COHORT"
    )
    texts = [content for name, content in uploaded.items() if name != "models/model.pt"]
    assert not any(b"Roe" in text for text in (*texts, *(record.SerializeToString() for record in records)))
