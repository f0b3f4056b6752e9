"""`clinmorph train` and `clinmorph finetune`, on a tiny network and cohort."""

import csv
import json
import os
import shutil

import nibabel as nib
import numpy as np
import pytest
import torch
import yaml
from lightning import Callback

from benchmarks.speed import throughput
from clinmorph import InputError
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.io import read_labels, write_image
from clinmorph.methods.options import Options
from clinmorph.methods.sparsevm.inputs import network_input
from clinmorph.methods.sparsevm.solve import sparsevm
from clinmorph.zoo import Model, load_network
from clinmorph.zoo.catalogue import RECIPE
from data_prep.training.cohort import Cohort, split_cohort
from lightning_modules.data import CohortDataModule
from lightning_modules.export import export_checkpoint, network_weights, read_checkpoint
from lightning_modules.models.optimiser import AdamWithMuon
from lightning_modules.run.tracking import prepare_wandb
from lightning_modules.train import Run, train
from tests.training_fixtures import CONFIGS, TINY, write_cohort


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("Roe"))


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return f"--data.cache={tmp_path_factory.mktemp('cache')}"


@pytest.fixture(scope="module")
def data(cohort, cache):
    return [f"--data.cohorts={json.dumps([{'path': str(cohort)}])}", cache]


@pytest.fixture(scope="module")
def recipe(data):
    steps = ["--trainer.max_steps=6", "--trainer.val_check_interval=6", "--trainer.log_every_n_steps=1"]
    return [*TINY, *data, *steps, "--checkpoint_steps=2"]


@pytest.fixture(scope="module")
def bundle(recipe, tmp_path_factory):
    return train([*recipe, "-o", str(tmp_path_factory.mktemp("runs") / "tiny")])


def weights(folder):
    return torch.load(folder / "models" / "model.pt", weights_only=True)


def callback(name, **arguments):
    definition = {"class_path": f"tests.training_fixtures.{name}", "init_args": arguments}
    return f"--trainer.callbacks+={json.dumps(definition)}"


def test_training_writes_a_bundle_logs_and_pictures(bundle):
    assert load_network(bundle, model="sparsevm")[0].flow.weight.abs().max() > 1e-3
    with (bundle / "training/logs/version_0/metrics.csv").open() as file:
        columns = set(csv.DictReader(file).fieldnames)
    assert {"train/similarity", "train/smoothness", "train/dice", "val/dice", "val/folded_percent"} <= columns
    assert list((bundle / "training/pictures").glob("*.png"))
    for path in bundle.rglob("*"):
        assert path.is_dir() or path.suffix in (".png", ".pt", ".ckpt") or "Roe" not in path.read_text()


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
        (["--trainer.max_stepz=3"], "max_stepz"),
        (["--config", "{folder}/absent.yaml"], "absent.yaml"),
        (['--data.cohorts=[{"path": "{folder}/empty"}]'], "holds no scans"),
        (["--trainer.accelerator=gpu", "--devices=64"], "64 GPUs are asked for"),
        (["--weights={bundle}", "--model.network.init_args.head=[4]"], "do not fit"),
        (["--data.spacing_mm=4"], "spacing_mm is 8"),
        (["--model.similarity=lcc"], "slcc or smse"),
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


@pytest.mark.parametrize(
    "configs",
    [
        ["sparsevm"],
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


def test_mixed_precision_keeps_the_losses_in_float32(recipe, bundle, tmp_path):
    run = Run([*recipe, "-o", str(tmp_path), f"--weights={bundle}"])
    batch = next(iter(run.datamodule.val_dataloader()))
    with torch.autocast("cpu", torch.bfloat16):
        mixed = run.model.losses(batch)
    torch.testing.assert_close(mixed, run.model.losses(batch), atol=2e-3, rtol=0)


def test_the_baseline_has_sparsevms_data_size_and_steps():
    sparse, dense = (
        yaml.safe_load((CONFIGS / f"{name}.yaml").read_text()) for name in ("sparsevm", "voxelmorph")
    )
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


def test_training_and_registration_agree_on_the_fields_direction(recipe, bundle, tmp_path):
    """The head lies 8 mm to the right of the atlas's, so its points must go 8 mm to the left."""
    atlas, model = load_atlas(), Run([*recipe, "-o", str(tmp_path)]).model
    scan = Scan(
        atlas.image.data, Grid.centred(atlas.grid.shape, 1.5, np.add(atlas.grid.centre_mm, [8, 0, 0]))
    )
    image, confidence = map(torch.from_numpy, network_input(scan, Mapping.identity(), 8.0))
    batch = {"image": image[None, None], "confidence": confidence[None, None], "seed": torch.zeros(1).long()}
    batch["classes"] = torch.full_like(batch["image"], 255, dtype=torch.uint8)
    with torch.no_grad():
        assert model.losses(batch)["similarity"] > 0.4
        model.network.flow.bias[0] = -5  # damped to a fifth, in voxels of 8 mm
        assert model.losses(batch)["similarity"] < 0.1
    options = Options({"sparsevm": Model.load(bundle).with_network(model.network)})
    mapping = sparsevm(scan, atlas, Mapping.identity(), None, options)
    np.testing.assert_allclose(mapping([8, -20, 10]), [0, -20, 10], atol=0.05)


def test_muon_steps_along_the_orthogonalised_gradient():
    layer = torch.nn.Conv3d(2, 6, 3)
    layer.weight.grad = torch.randn(layer.weight.shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(layer.weight.grad.flatten(1), full_matrices=False)
    before = layer.weight.detach().clone()
    AdamWithMuon(layer, 0.1, lr=1e-3, weight_decay=0).step()
    step = left.T @ (before - layer.weight.detach()).flatten(1) @ right.T / 0.1
    torch.testing.assert_close(step, torch.diag(step.diag()), atol=1e-4, rtol=0)
    assert 0.6 < step.diag().min() <= step.diag().max() < 1.25


def test_all_scans_of_a_patient_are_on_one_side(tmp_path):
    names = [f"patient{patient:02d}_study{study}.nii" for patient in range(10) for study in (1, 2)]
    (tmp_path / "cohort.csv").write_text("\n".join(["image", *names]))
    trained, held = ({case.id[:9] for case in cases} for cases in split_cohort(Cohort(str(tmp_path)), 0.2))
    assert (len(trained), len(held)) == (8, 2)


def test_labels_of_another_protocol_are_refused(cohort, tmp_path):
    labels, grid = read_labels(cohort / "Roe0_labels.nii")
    write_image(tmp_path / "a_labels.nii", np.where(labels > 0, labels.astype(np.int16) - 17, 0), grid)
    shutil.copy(cohort / "Roe0.nii", tmp_path / "a.nii")
    with pytest.raises(InputError, match="does not match the anatomy"):
        CohortDataModule([Cohort(str(tmp_path))], str(tmp_path / ".cache"), 8.0).prepare_data()


def test_each_volume_that_a_table_chooses_gets_its_own_sample(cohort, tmp_path):
    heads = [nib.load(cohort / f"Roe{number}.nii") for number in (0, 1)]
    nib.save(nib.concat_images(heads), tmp_path / "both.nii")
    (tmp_path / "together.csv").write_text("id,image,volume\na,both.nii,0\nb,both.nii,1\n")
    (tmp_path / "apart.csv").write_text(f"id,image\na,{cohort}/Roe0.nii\nb,{cohort}/Roe1.nii\n")
    held_out = []
    for table in ("together.csv", "apart.csv"):
        data = CohortDataModule([Cohort(str(tmp_path / table), copies=1)], str(tmp_path / "cache"), 8.0)
        data.prepare_data()
        held_out.append(np.load(data.sample_paths(training=False)[0])["image"])
    np.testing.assert_allclose(*held_out, atol=1)
    assert len(list((tmp_path / "cache").glob("affine-*"))) == 4


def test_loader_workers_give_the_same_stream(cohort, cache, bundle):
    def stream(workers):
        data = CohortDataModule([Cohort(str(cohort))], cache.split("=")[1], 8.0, 2, workers)
        data.prepare_data()
        return [batch["image"] for _, batch in zip(range(4), data.train_dataloader(), strict=False)]

    torch.testing.assert_close(stream(2), stream(0))


def finetune(run_cli, bundle, cohort, cache, output, *arguments):
    quiet = "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"
    return run_cli("finetune", bundle, cohort, "-o", output, cache, *quiet, *arguments)


def test_finetuning_reports_a_gain_and_resumes(run_cli, bundle, cohort, cache, tmp_path):
    table = tmp_path / "same.csv"  # held out and trained on alike, so that a gain is certain
    rows = [f"{split},{cohort / 'Roe2.nii'},{split}" for split in ("train", "val")]
    table.write_text("\n".join(["id,image,split", *rows]))
    arguments = bundle, table, cache, tmp_path / "tuned", "--steps=50", "--learning-rate=0.004"
    assert finetune(run_cli, *arguments, callback("Interrupt", step=12))[0] == 1
    status, out, _ = finetune(run_cli, *arguments)
    summary = json.loads((tmp_path / "tuned/training/finetune.json").read_text())
    assert status == 0 and "Resuming from step 10" in out and "nearer to a slower registration" in out
    assert summary["score"] == "soft_agreement" and "dice" not in summary["after"]
    assert summary["after"]["agreement"] > summary["before"]["agreement"] + 0.002
    assert (tmp_path / "tuned/training/report.html").read_text().count("data:image/png") == 2


def test_finetuning_uses_labels_and_says_when_nothing_was_gained(run_cli, bundle, cohort, cache, tmp_path):
    status, out, _ = finetune(run_cli, bundle, cohort, cache, tmp_path, "--steps=1", "--learning-rate=1e-9")
    assert status == 0 and "Held-out dice" in out and "of 2 scans" in out and "Nothing was gained" in out
    torch.testing.assert_close(weights(tmp_path), weights(bundle))


def test_a_finetuning_resumes_at_its_own_rate_when_the_default_has_changed(
    run_cli, bundle, cohort, cache, tmp_path, monkeypatch
):
    arguments = run_cli, bundle, cohort, cache, tmp_path
    assert finetune(*arguments, "--steps=1")[0] == 0
    monkeypatch.setattr("lightning_modules.base.BundleModule.finetune_rate", 0.5)
    status, out, _ = finetune(*arguments, "--steps=2")
    assert status == 0 and "Resuming from step 1" in out
    assert "differs in its model" in finetune(*arguments, "--steps=3", "--learning-rate=0.5")[2]


def test_finetuning_a_finetuned_bundle_does_not_lower_its_rate_again(
    run_cli, bundle, cohort, cache, tmp_path
):
    once, twice = tmp_path / "once", tmp_path / "twice"
    assert finetune(run_cli, bundle, cohort, cache, once, "--steps=1")[0] == 0
    assert finetune(run_cli, once, cohort, cache, twice, "--steps=1")[0] == 0
    recipes = (yaml.safe_load((folder / RECIPE).read_text()) for folder in (bundle, once, twice))
    trained, *tuned = (recipe["model"]["init_args"]["learning_rate"] for recipe in recipes)
    assert tuned == pytest.approx([trained / 10, trained / 10])


def test_a_finetuning_that_began_without_a_ventricle_weight_resumes_without_it(
    run_cli, bundle, cohort, cache, tmp_path
):
    arguments, path = (run_cli, bundle, cohort, cache, tmp_path), tmp_path / "training/last.ckpt"
    assert finetune(*arguments, "--steps=1")[0] == 0
    content = read_checkpoint(path)
    for part in ("recipe", "identity"):
        assert content["clinmorph"][part]["model"]["init_args"].pop("ventricle_weight", 24) == 24
    torch.save(content, path)
    assert "Resuming from step 1" in finetune(*arguments, "--steps=2")[1]
    assert read_checkpoint(path)["clinmorph"]["recipe"]["model"]["init_args"]["ventricle_weight"] == 4


class Spoil(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == self.step:
            for weight in module.parameters():
                weight.data += torch.randn_like(weight)


@pytest.mark.parametrize("step", [0, 50])
def test_finetuning_hands_back_the_best_weights(run_cli, bundle, cohort, cache, tmp_path, step):
    table = tmp_path / "same.csv"
    rows = [f"{split},{cohort / 'Roe2.nii'},{split}" for split in ("train", "val")]
    table.write_text("\n".join(["id,image,split", *rows]))
    spoil = json.dumps({"class_path": f"{__name__}.Spoil", "init_args": {"step": step}})
    options = f"--steps={step + 10}", "--learning-rate=0.004", "--trainer.val_check_interval=10"
    status, out, _ = finetune(
        run_cli, bundle, table, cache, tmp_path / "out", *options, f"--trainer.callbacks+={spoil}"
    )
    assert status == 0 and ("weights that it started from" in out) == (step == 0)
    best = read_checkpoint(tmp_path / "out/training/best.ckpt")
    assert step == 0 or best["global_step"] <= step
    kept = network_weights(best) if step else weights(bundle)
    torch.testing.assert_close(weights(tmp_path / "out"), kept, rtol=0, atol=0)


@pytest.mark.parametrize("scans", [1, 3])
def test_replayed_heads_are_a_quarter_of_the_examples_and_change_no_identity(cohort, tmp_path, scans):
    table = tmp_path / "few.csv"
    table.write_text("\n".join(["image", *(str(cohort / f"Roe{n}.nii") for n in range(scans))]))
    plain, replaying = (
        CohortDataModule([Cohort(str(table), 1)], str(tmp_path), held_out=0, replay_heads=n) for n in (0, 5)
    )
    paths, own = replaying.sample_paths(training=True), set(plain.sample_paths(training=True))
    assert len(set(paths) - own) == 5 and np.mean([path not in own for path in paths]) == pytest.approx(0.25)
    assert replaying.identity() == plain.identity() and len(replaying.cases(training=True)) == scans


def test_finetuning_refuses_one_scan_its_own_folder_and_foreign_classes(
    run_cli, bundle, cohort, cache, tmp_path
):
    assert "at least two" in finetune(run_cli, bundle, cohort / "Roe0.nii", cache, tmp_path / "out")[2]
    assert "being fine-tuned" in finetune(run_cli, bundle, cohort, cache, bundle)[2]
    recipe = shutil.copytree(bundle, tmp_path / "other") / "configs" / "recipe.yaml"
    recipe.write_text(recipe.read_text().replace("lightning_modules.data.CohortDataModule", "pathlib.Path"))
    status, _, error = finetune(run_cli, tmp_path / "other", cohort, cache, tmp_path / "out")
    assert status == 2 and "not one of clinmorph's classes" in error and not (tmp_path / "out").exists()


def test_two_processes_equal_one_on_the_joined_batch(run_cli, bundle, cohort, cache, tmp_path):
    common = "--steps=2", "--trainer.val_check_interval=2", callback("Recorder", folder=str(tmp_path))
    assert finetune(run_cli, bundle, cohort, cache, tmp_path / "two", *common, "--devices=2")[0] == 0
    assert finetune(run_cli, bundle, cohort, cache, tmp_path / "one", *common, "--data.batch_size=2")[0] == 0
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


@pytest.mark.parametrize(("login", "mode"), [("", "offline"), ("machine localhost password made-up", None)])
def test_without_a_login_wandb_goes_offline_and_so_never_prompts(tmp_path, monkeypatch, login, mode):
    (tmp_path / "netrc").write_text(login)
    monkeypatch.setattr(
        os, "environ", {"NETRC": str(tmp_path / "netrc"), "WANDB_BASE_URL": "http://localhost"}
    )
    prepare_wandb(tmp_path)
    assert os.environ.get("WANDB_MODE") == mode


def wandb_records(folder):
    from wandb.proto.wandb_internal_pb2 import Record

    # A 7-byte header, then checksummed pieces that never cross a 32 KiB block.
    (path,) = folder.glob("training/wandb/offline-run-*/*.wandb")
    content, place, records, pieces = path.read_bytes(), 7, [], b""
    while place + 7 <= len(content):
        length, kind = int.from_bytes(content[place + 4 : place + 6], "little"), content[place + 6]
        pieces += content[place + 7 : place + 7 + length]
        place += 7 + length
        place += -place % 32768 if -place % 32768 < 7 else 0
        if kind in (1, 4):
            records.append(Record.FromString(pieces))
            pieces = b""
    return records, path.parent


@pytest.mark.parametrize("pictures", [False, True])
def test_an_offline_wandb_run_reads_back(run_cli, recipe, tmp_path, monkeypatch, pictures):
    import wandb

    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / name))
    arguments = [f"--config={CONFIGS / 'wandb.yaml'}", *["--upload_pictures=true"] * pictures]
    try:
        status = run_cli("train", *recipe, *arguments, "-o", tmp_path / "run")[0]
    finally:
        wandb.teardown()
    assert status == 0
    records, folder = wandb_records(tmp_path / "run")

    logged = {item.key or item.nested_key[0] for record in records for item in record.history.item}
    assert {"train/similarity", "train/smoothness", "val/dice", "val/folded_percent"} <= logged
    config = {item.key: item.value_json for record in records for item in record.config.update}
    assert json.loads(config["model"])["init_args"]["window_mm"] == 15
    files = {entry.path for record in records for entry in record.artifact.manifest.contents}
    assert "models/model.pt" in files and not any(name.startswith("training") for name in files)
    assert ("val/overlay_0" in logged) == bool(list(folder.rglob("*.png"))) == pictures
    assert not any(b"Roe" in record.SerializeToString() for record in records)


def test_the_throughput_benchmark_prints_a_row(cohort, tmp_path, capsys):
    options = ["--recipes", str(CONFIGS / "sparsevm.yaml"), "--steps=2", f"--cohort={cohort / 'Roe2.nii'}"]
    throughput.main([*options, f"--work={tmp_path}", *TINY[1:]])
    name, devices, seconds, _, loading = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert (name, devices) == ("sparsevm", "1") and float(seconds) > 0 and 0 < float(loading[:-1]) < 100
