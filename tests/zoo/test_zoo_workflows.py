"""MONAI's own transforms, handlers and data lists in the workflows of a tiny bundle."""

import hashlib
import json
import runpy
import shutil
from pathlib import Path

import monai.bundle
import nibabel as nib
import numpy as np
import pytest
import torch
from monai.data import MetaTensor

import clinmorph
from clinmorph.zoo import catalogue, load_network
from clinmorph.zoo.verification import verify_bundle
from data_prep.bundle_inference import SaveRegistrationd
from data_prep.registration import AlignToAtlasd, LoadScand
from lightning_modules.export import export_checkpoint
from tests.stored import V1

pytestmark = pytest.mark.filterwarnings("ignore:parsing config_file")
SCAN = V1 / "scans/a.nii.gz"
LOAD_IMAGE = {"_target_": "LoadImaged", "keys": "image", "ensure_channel_first": True}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    """With today's configs."""
    return export_checkpoint(V1 / "last.ckpt", tmp_path_factory.mktemp("bundles") / "tiny")


@pytest.fixture(scope="module")
def expected(bundle):
    return clinmorph.register(SCAN, bundle=bundle).labels


def run(bundle, config, output, change=lambda parser: None, **overrides):
    """Returns the workflow after its run."""
    folders = {"bundle_root": str(bundle), "output_dir": str(output), "dataset_dir": str(SCAN.parent)}
    workflow = monai.bundle.ConfigWorkflow(str(bundle / config), device="cpu", **folders, **overrides)
    change(workflow.parser)
    workflow.initialize()
    workflow.run()
    return workflow


def infer(bundle, output, change=lambda parser: None, **overrides):
    return run(
        bundle, catalogue.INFERENCE, output, change, **{"dataset#data": [{"image": str(SCAN)}]}, **overrides
    )


@pytest.mark.parametrize("loader", ["ours", "MONAI's"])
def test_monai_s_transforms_go_before_and_after_ours(bundle, expected, tmp_path, loader):
    def change(parser):
        before, after = (parser[f"{part}processing#transforms"] for part in ("pre", "post"))
        before[:1] = [
            before[0] if loader == "ours" else LOAD_IMAGE,
            {"_target_": "ScaleIntensityd", "keys": "image"},
        ]
        after.append({"_target_": "SaveImaged", "keys": "labels", "output_dir": str(tmp_path / "monai")})

    (item,) = infer(bundle, tmp_path / "ours", change).parser.get_parsed_content("evaluator").state.output
    assert isinstance(item["labels"], MetaTensor) and isinstance(item["pred"], MetaTensor)
    for path in ("monai/a/a_trans.nii.gz", "ours/a/labels.nii.gz"):
        saved = nib.load(tmp_path / path)
        np.testing.assert_allclose(saved.affine, nib.load(SCAN).affine, atol=1e-4)
        assert saved.shape == expected.shape and (saved.get_fdata() != expected).mean() < 1e-3


def test_labels_come_back_to_the_file_s_axes_after_monai_reorients_it(bundle, expected, tmp_path):
    def change(parser):
        parser["preprocessing#transforms"].insert(
            1, {"_target_": "Orientationd", "keys": "image", "axcodes": "ILP"}
        )
        save = {"_target_": "SaveImaged", "keys": "labels", "output_dir": str(tmp_path), "resample": True}
        parser["postprocessing#transforms"][-1] = save

    infer(bundle, tmp_path, change)
    assert (nib.load(tmp_path / "a/a_trans.nii.gz").get_fdata() != expected).mean() < 1e-3


def test_the_network_s_output_is_what_moves_the_labels(bundle, expected, tmp_path):
    """Everything is pushed 10 mm to the right in the atlas, which is two voxels of the scan."""

    def change(parser):
        push = "$lambda field: field + torch.tensor([10.0, 0, 0]).view(3, 1, 1, 1)"
        steps = parser["postprocessing#transforms"]
        steps[:] = [{"_target_": "Lambdad", "keys": "pred", "func": push}, *steps[:-1]]

    (item,) = infer(bundle, tmp_path, change).parser.get_parsed_content("evaluator").state.output
    errors = [(item["labels"][0].numpy() != np.roll(expected, -shift, 0)).mean() for shift in range(-3, 4)]
    assert np.argmin(errors) - 3 == 2


def test_the_result_names_the_checkpoint_that_was_loaded(bundle, tmp_path):
    weights = {key: 1.01 * value for key, value in load_network(bundle)[0].state_dict().items()}
    other = tmp_path / "other.pt"
    torch.save({"model": weights}, other)
    data = [{"image": str(SCAN), "name": "a"}]
    run(
        bundle,
        catalogue.INFERENCE,
        tmp_path,
        **{"checkpointloader#load_path": str(other), "dataset#data": data},
    )
    recorded = json.loads((tmp_path / "a/result.json").read_text())["weights_sha256"]
    del recorded["tissue"], recorded["wmh"]  # they go with every method
    assert list(recorded.values()) == [hashlib.sha256(other.read_bytes()).hexdigest()]


def test_two_files_of_one_name_do_not_share_a_result_folder(tmp_path):
    save = SaveRegistrationd("registration", tmp_path)
    save.allow_missing_keys = True
    first, second = ({"scan": MetaTensor([0], meta={"filename_or_obj": f"{n}/scan.nii"})} for n in "ab")
    save(first), save(first)
    with pytest.raises(clinmorph.InputError, match="would share one result folder"):
        save(second)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda image: image[0], "ensure_channel_first"),
        (lambda image: torch.cat([image, image]), "one channel"),
        (lambda image: image / image, "not numbers"),
    ],
)
def test_an_unusable_tensor_is_refused_with_its_file_s_name(change, message):
    image = LoadScand("image")({"image": SCAN})["image"]
    with pytest.raises(clinmorph.InputError, match=f"a.nii.gz.*{message}"):
        AlignToAtlasd("image")({"image": change(image)})


@pytest.mark.slow
def test_training_follows_the_config_s_network_data_epochs_and_handlers(bundle, tmp_path, capsys):
    for name, source in (("x", "a"), ("y", "b"), ("z", "b")):
        shutil.copy(V1 / f"scans/{source}.nii.gz", tmp_path / f"{name}.nii.gz")
    data = [{"image": str(tmp_path / f"{name}.nii.gz")} for name in "xyz"]
    data[0]["split"] = "val"
    saver = {"save_dir": str(tmp_path / "saved"), "save_dict": {"model": "@network_def"}, "save_interval": 1}
    losses = "$monai.handlers.from_engine(['loss'], first=True)"
    overrides = {
        "network_def#integration_steps": 5,
        "train#dataset#data": data,
        "train#trainer#max_epochs": 2,
        "train#trainer#epoch_length": 2,
        "train#handlers": [
            {"_target_": "CheckpointSaver", **saver},
            {"_target_": "StatsHandler", "output_transform": losses},
        ],
    }
    workflow = run(bundle, catalogue.TRAIN, tmp_path / "tuned", **overrides)
    tuned = load_network(tmp_path / "tuned")[0]
    assert tuned.integration_steps == 5 and not torch.equal(
        tuned.flow.weight, load_network(bundle)[0].flow.weight
    )
    assert json.loads((tmp_path / "tuned/training/finetune.json").read_text())["trained_scans"] == 2
    assert torch.load(tmp_path / "tuned/training/last.ckpt", weights_only=True)["global_step"] == 4
    assert sorted(path.name for path in (tmp_path / "saved").iterdir()) == [
        "model_epoch=1.pt",
        "model_epoch=2.pt",
    ]
    for weights in (workflow.network_def.state_dict(), torch.load(tmp_path / "saved/model_epoch=2.pt")):
        torch.testing.assert_close(dict(weights), dict(tuned.state_dict()))
    assert "Epoch: 2/2, Iter: 2/2 -- Loss" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"network_def#head": [6]}, "do not fit"),
        ({"train#inferer": {"_target_": "SlidingWindowInferer", "roi_size": 8}}, "SimpleInferer"),
        ({"train#dataset#transform": LOAD_IMAGE}, "takes no transform"),
    ],
)
def test_what_training_cannot_follow_is_refused(bundle, tmp_path, overrides, message):
    with pytest.raises(RuntimeError) as failure:
        run(bundle, catalogue.TRAIN, tmp_path / "tuned", **overrides)
    assert message in str(failure.value.__cause__) and not (tmp_path / "tuned").exists()


@pytest.mark.parametrize(("config", "kind"), [(catalogue.INFERENCE, "inference"), (catalogue.TRAIN, "train")])
def test_without_data_a_workflow_passes_monai_s_check_and_does_not_run(bundle, tmp_path, config, kind):
    folders = {"bundle_root": str(bundle), "dataset_dir": str(tmp_path / "absent")}
    workflow = monai.bundle.create_workflow(config_file=str(bundle / config), workflow_type=kind, **folders)
    assert workflow.check_properties() == []
    with pytest.raises(RuntimeError) as failure:
        workflow.run()
    assert "holds no scan" in str(failure.value.__cause__)


@pytest.mark.slow
def test_the_example_runs(bundle, expected, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/monai_pipeline.py"))
    example["main"]([str(SCAN), str(SCAN.parent), f"-o={tmp_path}", f"--bundle={bundle}", "--steps=1"])
    assert (nib.load(tmp_path / "a_labels.nii.gz").get_fdata() != expected).mean() < 1e-3
    assert verify_bundle(tmp_path / "exported") == [] and not (tmp_path / "exported/training").exists()
