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
from tests.stored import KINDS, V1


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V1, tmp_path / "v1"))
    manifest = Path("result/result.json")
    manifest.write_text(manifest.read_text().replace("FOLDER", Path.cwd().as_posix()))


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


@pytest.mark.filterwarnings("ignore:parsing config_file")
@pytest.mark.parametrize("kind", ["sparsevm", "tissue"])
def test_export_brings_a_bundle_s_monai_configs_up_to_date(run_cli, kind):
    Path("scans/b.nii.gz").unlink()
    assert run_cli("bundle", "export", f"bundles/{kind}", "-o", "new")[0] == 0
    monai.bundle.run(config_file="new/configs/inference.json", bundle_root="new", device="cpu")
    result = json.loads(Path("out/a/result.json").read_text())
    assert result["weights_sha256"][kind] == read_metadata(f"bundles/{kind}")["clinmorph"]["weights_sha256"]
    assert nib.load("out/a/labels.nii.gz").shape == nib.load("scans/a.nii.gz").shape
