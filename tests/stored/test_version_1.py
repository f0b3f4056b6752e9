"""What commit e8b6c57 stored opens in this release."""

import csv
import hashlib
import json
import shutil
from pathlib import Path

import monai.bundle
import nibabel as nib
import numpy as np
import pytest
import torch

import clinmorph
from clinmorph.zoo import load_network, read_metadata
from clinmorph.zoo.verification import verify_bundle
from lightning_modules.export import network_weights, read_checkpoint
from lightning_modules.finetune import finetune
from lightning_modules.train import Run, train
from tests.stored import KINDS, V1

QUIET = ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]
RECIPE = ["--config=recipe.yaml", *QUIET]


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V1, tmp_path / "v1"))
    manifest = Path("result/result.json")
    manifest.write_text(manifest.read_text().replace("FOLDER", Path.cwd().as_posix()))
    Path("run/training").mkdir(parents=True)
    shutil.copy("last.ckpt", "run/training")


def weights(bundle):
    return torch.load(Path(bundle, "models/model.pt"), weights_only=True)


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_result_moves_points_and_images(run_cli):
    Path("points.csv").write_text("x,y,z\n3,-2,1\n")
    assert run_cli("apply", "result", "points.csv", "-o", "moved.csv", "--to", "atlas")[0] == 0
    np.testing.assert_allclose([float(rows("moved.csv")[0][axis]) for axis in "xyz"], 0, atol=0.1)
    assert run_cli("apply", "result", "pair/target.nii.gz", "-o", "moved.nii", "--to", "scan")[0] == 0
    moved, scan = (nib.load(path).get_fdata() for path in ("moved.nii", "pair/scan.nii.gz"))
    assert np.corrcoef(moved.ravel(), scan.ravel())[0, 1] > 0.99


def test_a_result_is_evaluated(run_cli):
    Path("truth.csv").write_text("id,image,labels\nresult,pair/scan.nii.gz,pair/scan_labels.nii.gz\n")
    status, _, error = run_cli("evaluate", "result", "--truth", "truth.csv", "-o", "evaluation")
    assert status == 0, error
    (row,) = rows("evaluation/metrics.csv")
    found, true = (nib.load(f"{name}labels.nii.gz").get_fdata() for name in ("result/", "pair/scan_"))
    dice = [
        2 * ((found == n) & (true == n)).sum() / ((found == n).sum() + (true == n).sum()) for n in (1, 2, 3)
    ]
    assert row["status"] == "ok" and float(row["dice"]) == pytest.approx(np.mean(dice), abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_bundle_computes_what_it_did_and_registers(kind):
    bundle = Path("bundles", kind)
    assert verify_bundle(bundle) == []
    network, metadata, _ = load_network(bundle)
    stated = metadata["network_data_format"]["inputs"]["image"]
    shape = 1, stated["num_channels"], *stated["spatial_shape"]
    with torch.no_grad():
        output = network((torch.arange(np.prod(shape)) % 17 / 17).view(shape)).flatten()
    expected = json.loads(Path("outputs.json").read_text())[kind]
    np.testing.assert_allclose(output[:: len(output) // 12][:12], expected, rtol=1e-3, atol=1e-5)

    result = clinmorph.register("scans/a.nii.gz", bundle=bundle)
    assert result.weight_hashes[kind] == hashlib.sha256((bundle / "models/model.pt").read_bytes()).hexdigest()
    assert len(np.unique(result.labels)) > 50


@pytest.mark.parametrize("kind", ["sparsevm", "flowreg_a"])
def test_a_bundle_is_fine_tuned_by_its_stored_recipe(kind):
    finetune(Path("bundles", kind), "scans", "tuned", steps=1, overrides=QUIET)
    assert verify_bundle(Path("tuned")) == []
    before, after = (
        weights(f"bundles/{kind}"),
        network_weights(read_checkpoint(Path("tuned/training/last.ckpt"))),
    )
    assert 0 < max(float((after[key] - before[key]).abs().max()) for key in before) < 0.01


@pytest.mark.filterwarnings("ignore:parsing config_file")
def test_a_stored_inference_config_runs():
    Path("scans/b.nii.gz").unlink()
    monai.bundle.run(
        config_file="bundles/sparsevm/configs/inference.json", bundle_root="bundles/sparsevm", device="cpu"
    )
    result = json.loads(Path("out/a/result.json").read_text())
    assert result["weights_sha256"] == {
        "sparsevm": read_metadata("bundles/sparsevm")["clinmorph"]["weights_sha256"]
    }
    assert nib.load("out/a/labels.nii.gz").shape == nib.load("scans/a.nii.gz").shape


def test_a_checkpoint_is_exported_and_starts_a_training(run_cli):
    assert run_cli("bundle", "export", "last.ckpt", "-o", "exported")[0] == 0
    torch.testing.assert_close(weights("exported"), weights("bundles/sparsevm"), rtol=0, atol=0)
    started = Run([*RECIPE, "-o", "new", "--weights=last.ckpt"]).model.network.state_dict()
    torch.testing.assert_close(dict(started), weights("bundles/sparsevm"), rtol=0, atol=0)


def test_a_checkpoint_resumes_and_goes_on_when_max_steps_grows(capsys):
    for first, last in ((2, 4), (4, 5)):
        train([*RECIPE, "-o", "run", f"--trainer.max_steps={last}"])
        assert f"Resuming from step {first} of {last}" in capsys.readouterr().out
        checkpoint = torch.load("run/training/last.ckpt", weights_only=True)
        assert checkpoint["global_step"] == checkpoint["optimizer_states"][0]["state"][0]["step"] == last


def test_a_checkpoint_resumes_when_classes_have_gained_arguments_left_at_their_defaults():
    checkpoint = torch.load("last.ckpt", weights_only=True)
    module = checkpoint["clinmorph"]["identity"]["model"]["init_args"]
    del module["similarity_weight"], module["adam_eps"], module["network"]["init_args"]["convolutions"]
    torch.save(checkpoint, "run/training/last.ckpt")
    assert Run([*RECIPE, "-o", "run"]).first_step == 2
    for change in ("--model.adam_eps=1e-4", "--model.network.init_args.convolutions=2"):
        with pytest.raises(clinmorph.InputError, match="differs in its model"):
            Run([*RECIPE, "-o", "run", change])


def test_a_checkpoint_does_not_resume_on_other_scans():
    shutil.copy("scans/a.nii.gz", "scans/b.nii.gz")
    with pytest.raises(clinmorph.InputError, match="differs in its data"):
        Run([*RECIPE, "-o", "run"])


def test_a_resumed_run_may_give_its_bundle_a_new_version():
    shutil.copytree("bundles/sparsevm", "run", dirs_exist_ok=True)
    metadata = read_metadata(train([*RECIPE, "-o", "run", "--stop_step=2", "--card.version", "0.2.0"]))
    assert metadata["version"] == "0.2.0" and list(metadata["changelog"]) == ["0.2.0", "0.1.0"]
