"""Every shipped bundle, through MONAI's own tools."""

import json
import os
import shutil
import subprocess
import sys

import monai.bundle
import nibabel as nib
import numpy as np
import pytest
import torch

from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.geometry.filters import shrink
from clinmorph.io import read_labels, read_scan, write_image
from clinmorph.zoo import catalogue, load_network, read_metadata
from clinmorph.zoo.monai_configs import inference_config, train_config
from clinmorph.zoo.verification import STAND_IN_SCHEMA, verify_bundle
from lightning_modules.export import network_weights, read_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:parsing config_file", "ignore:.*torch.jit.* is deprecated")
SHIPPED = sorted(path for path in catalogue.SHIPPED_FOLDER.iterdir() if path.is_dir())
every_bundle = pytest.mark.parametrize("bundle", SHIPPED, ids=lambda path: path.name)


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """Two small raw scans of different shapes."""
    folder, (scan, _) = tmp_path_factory.mktemp("scans"), make_demo_scan(load_atlas())
    for name, spacing_mm in (("first", 3.0), ("second", 3.5)):
        write_image(folder / f"{name}.nii.gz", *shrink(scan.data, scan.grid, spacing_mm))
    return folder


def shipped_weights(bundle):
    return torch.load(bundle / catalogue.WEIGHTS, weights_only=True)


def files(bundle, config=catalogue.INFERENCE):
    return {"config_file": str(bundle / config), "meta_file": str(bundle / catalogue.METADATA)}


def test_every_model_ships():
    assert {"sparsevm", "voxelmorph", "flowreg_a", "flowreg_o"} <= {bundle.name for bundle in SHIPPED}


@every_bundle
def test_it_is_whole_current_and_fit_for_the_zoo(bundle):
    assert verify_bundle(bundle) == []
    assert read_metadata(bundle)["name"] == bundle.name
    inference, training = (
        json.loads((bundle / file).read_text()) for file in (catalogue.INFERENCE, catalogue.TRAIN)
    )
    assert inference == inference_config(inference["network_def"], read_metadata(bundle))
    assert training == train_config(inference["network_def"])
    card = (bundle / catalogue.CARD).read_text()
    for placeholder in ("Not recorded.", "Not measured.", "Not examined."):
        assert placeholder not in card
    assert "PART B" in (bundle / catalogue.DATA_TERMS).read_text()


@every_bundle
def test_its_metadata_names_each_channel_and_uses_the_specification_s_types(bundle):
    formats = read_metadata(bundle)["network_data_format"]
    for tensor in (formats["inputs"]["image"], formats["outputs"]["pred"]):
        assert tensor["type"] == ("image" if tensor["spatial_shape"] else "tuples")
        assert tensor["format"] in ("magnitude", "labels")
        names = set(tensor["channel_def"].values())
        assert len(names) == tensor["num_channels"] and not any("channel" in name for name in names)


@every_bundle
def test_its_train_config_has_what_the_zoo_requires(bundle):
    workflow = monai.bundle.create_workflow(workflow_type="train", **files(bundle, catalogue.TRAIN))
    assert workflow.check_properties() == []
    assert all(f"train#{key}" in workflow.parser for key in ("trainer#max_epochs", "dataset", "handlers"))


@every_bundle
@pytest.mark.parametrize("workflow", ["train", "inference"])
def test_load_returns_exactly_the_shipped_weights(bundle, workflow):
    network = monai.bundle.load(bundle.name, bundle_dir=bundle.parent, workflow_type=workflow, device="cpu")
    torch.testing.assert_close(network.state_dict(), shipped_weights(bundle), rtol=0, atol=0)


@pytest.mark.slow
@every_bundle
def test_monai_verifies_it_and_exports_the_same_function(bundle, tmp_path):
    monai.bundle.verify_metadata(meta_file=str(bundle / catalogue.METADATA), filepath=str(STAND_IN_SCHEMA))
    monai.bundle.verify_net_in_out("network_def", device="cpu", **files(bundle))
    scripted = tmp_path / "model.ts"
    monai.bundle.ckpt_export(filepath=str(scripted), bundle_root=str(bundle), **files(bundle))
    network, metadata, _ = load_network(bundle)
    stated = metadata["network_data_format"]["inputs"]["image"]
    image = torch.rand(1, stated["num_channels"], *stated["spatial_shape"])
    with torch.no_grad():
        torch.testing.assert_close(torch.jit.load(scripted)(image), network(image), atol=1e-3, rtol=1e-3)


@every_bundle
def test_inference_agrees_with_the_command_line(bundle, scans, tmp_path, run_cli):
    (tmp_path / "raw").mkdir()
    scan = shutil.copy(scans / "second.nii.gz", tmp_path / "raw")
    folders = {"bundle_root": bundle, "dataset_dir": tmp_path / "raw", "output_dir": tmp_path / "monai"}
    workflow = monai.bundle.create_workflow(
        workflow_type="inference", device="cpu", **files(bundle), **{k: str(v) for k, v in folders.items()}
    )
    assert workflow.check_properties() == []
    workflow.run()
    assert run_cli("register", scan, "-o", tmp_path / "ours", "--bundle", bundle)[0] == 0
    theirs, ours = (read_labels(tmp_path / name / "labels.nii.gz")[0] for name in ("monai/second", "ours"))
    assert len(np.unique(ours)) > 50
    assert (theirs != ours).mean() < 1e-4
    theirs, ours = (
        json.loads((tmp_path / name / "result.json").read_text()) for name in ("monai/second", "ours")
    )
    for key in ("method", "settings", "warnings", "scan", "weights_sha256"):
        assert theirs[key] == ours[key]
    for key, value in ours["quality"].items():
        assert theirs["quality"][key] == (
            pytest.approx(value, abs=1e-3) if isinstance(value, float) else value
        )


def test_inference_follows_a_table_s_volume_and_lesions(scans, tmp_path):
    scan, bundle = nib.load(scans / "second.nii.gz"), catalogue.find_bundle("flowreg_a")
    echoes = np.stack([np.zeros(scan.shape), scan.get_fdata()], axis=-1)
    lesion = np.zeros(scan.shape, np.uint8)
    lesion[tuple(slice(side // 2, side // 2 + 2) for side in scan.shape)] = 1
    for name, data in (("echoes", echoes), ("lesion", lesion)):
        nib.save(nib.Nifti1Image(data, scan.affine), tmp_path / f"{name}.nii")
    (tmp_path / "cohort.csv").write_text("id,image,lesions,volume\na,echoes.nii,lesion.nii,1\n")
    folders = {"bundle_root": bundle, "dataset_dir": tmp_path, "output_dir": tmp_path / "out"}
    monai.bundle.run(**files(bundle), device="cpu", **{name: str(path) for name, path in folders.items()})
    result = json.loads((tmp_path / "out/a/result.json").read_text())
    voxel_ml = np.prod(scan.header.get_zooms()) / 1000
    assert result["lesions"]["volume_ml_in_scan"] == pytest.approx(8 * voxel_ml, rel=0.02)


@pytest.mark.slow
@every_bundle
def test_it_trains_from_its_train_config(bundle, scans, tmp_path, tmp_path_factory):
    if bundle.name == "wmh":
        scans = shutil.copytree(scans, tmp_path_factory.mktemp("masked") / "scans")
        for name in ("first", "second"):
            scan = read_scan(scans / f"{name}.nii.gz")
            write_image(scans / f"{name}_wmh.nii.gz", scan.data > np.percentile(scan.data, 99), scan.grid)
    monai.bundle.run(
        **files(bundle, catalogue.TRAIN),
        bundle_root=str(bundle),
        dataset_dir=str(scans),
        output_dir=str(tmp_path),
        device="cpu",
        steps=1,
        overrides=["--data.cohorts", json.dumps([{"path": str(scans), "copies": 1}])],
    )
    assert verify_bundle(tmp_path) == []
    # The new bundle keeps the starting weights if they score better, so the step shows in the checkpoint.
    before = shipped_weights(bundle)
    after = network_weights(read_checkpoint(tmp_path / "training/last.ckpt"))
    kept = shipped_weights(tmp_path)
    assert any(all(torch.equal(kept[key], one[key]) for key in kept) for one in (before, after))
    changes = [
        float((after[key] - before[key]).abs().max())
        for key in before
        if "running" not in key and "num_batches" not in key
    ]
    assert 0 < max(changes) < 0.01


@pytest.mark.slow
def test_monai_downloads_an_exported_zip_and_runs_it_from_the_shell(scans, tmp_path, run_cli):
    assert run_cli("bundle", "export", "flowreg_a", "-o", tmp_path / "published.zip")[0] == 0
    url = (tmp_path / "published.zip").as_uri()
    monai.bundle.download(name="published", url=url, bundle_dir=tmp_path / "zoo", progress=False)
    command = ["run", "--config_file", "configs/inference.json", "--dataset_dir", str(scans)]
    environment = os.environ | {"PYTHONPATH": str(catalogue.SHIPPED_FOLDER.parent)}
    bundle = tmp_path / "zoo" / "published"
    subprocess.run([sys.executable, "-m", "monai.bundle", *command], cwd=bundle, env=environment, check=True)
    for name in ("first", "second"):
        result = json.loads((bundle / "out" / name / "result.json").read_text())
        assert result["method"] == "flowreg"
        assert read_metadata("flowreg_a")["clinmorph"]["weights_sha256"] in json.dumps(result)


@pytest.mark.slow
def test_a_checkpoint_trained_from_random_weights_is_exported(scans, tmp_path, run_cli):
    bundle = catalogue.find_bundle("flowreg_a")
    folders = {"bundle_root": str(bundle), "dataset_dir": str(scans), "output_dir": str(tmp_path / "run")}
    monai.bundle.run(**files(bundle, catalogue.TRAIN), **folders, device="cpu", steps=1, pretrained=False)
    checkpoint = tmp_path / "run" / "training" / "last.ckpt"
    assert run_cli("bundle", "export", checkpoint, "-o", tmp_path / "exported")[0] == 0
    exported = monai.bundle.load("exported", bundle_dir=tmp_path, device="cpu").state_dict()
    trained = torch.load(checkpoint, weights_only=True)["state_dict"]
    torch.testing.assert_close({f"network.{key}": exported[key] for key in exported}, dict(trained))
    assert not torch.allclose(
        exported["encoder.0.weight"], shipped_weights(bundle)["encoder.0.weight"], atol=0.01
    )
