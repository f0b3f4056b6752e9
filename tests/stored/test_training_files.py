"""The checkpoints, recipes and run folders of commits e8b6c57 and 4736690 open in this release."""

import os
import shutil
from pathlib import Path

import pytest
import torch
import yaml

import clinmorph
from clinmorph.zoo import catalogue, read_metadata
from clinmorph.zoo.verification import verify_bundle
from lightning_modules.export import network_weights, read_checkpoint
from lightning_modules.finetune import finetune
from lightning_modules.run.configs import load_config
from lightning_modules.train import Run, train
from tests.stored import KINDS, V1
from tests.training_fixtures import weights

LATER = V1.with_name("training_4736690")
QUIET = ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]
RECIPE = ["--config=recipe.yaml", *QUIET]


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return f"--data.cache={tmp_path_factory.mktemp('cache')}"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(V1, tmp_path / "v1"))
    Path("run/training").mkdir(parents=True)
    shutil.copy("last.ckpt", "run/training")


@pytest.mark.parametrize("kind", KINDS)
def test_a_bundles_recipe_is_a_config(kind):
    model = Run([f"bundles/{kind}/configs/recipe.yaml", "-o", "new", f"--weights=bundles/{kind}"]).model
    assert model.kind == kind
    assert all(name.startswith("network.") for name, _ in model.named_buffers())  # DDP would send the atlas


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_bundle_is_fine_tuned_by_its_stored_recipe(kind, cache):
    finetune(Path("bundles", kind), "scans", "tuned", steps=1, overrides=[*QUIET, cache])
    assert verify_bundle(Path("tuned")) == []
    before, after = (
        weights(f"bundles/{kind}"),
        network_weights(read_checkpoint(Path("tuned/training/last.ckpt"))),
    )
    assert 0 < max(float((after[key] - before[key]).abs().max()) for key in before) < 0.01


@pytest.mark.parametrize(
    ("model", "arguments", "contrasts", "lesions"),
    [
        ("tissue", "flair: 0.5, t2: 0.25, lesions: 0.4", {"flair": 0.5, "t2": 0.25, "t1": 0.25}, [0.4]),
        ("tissue", "lesions: 0.0, contrasts: {pd: 1}", {"pd": 1}, []),
        ("tissue", "", None, [0.7]),
        ("models.tissue", "", None, []),
    ],
)
def test_an_earlier_painting_keeps_its_contrasts_and_lesions(model, arguments, contrasts, lesions):
    text = f"""
    model: {{class_path: lightning_modules.{model}.TissueModule}}
    data:
      init_args: {{painting: [{{_target_: data_prep.contrasts.RandContrastd, keys: image, {arguments}}}]}}
    """
    first, *others = load_config(text)["data"]["init_args"]["painting"]
    assert first.pop("contrasts", None) == contrasts and first == {
        "_target_": "RandContrastd",
        "keys": "image",
    }
    assert others == [
        {"_target_": "RandWhiteMatterLesionsd", "keys": "image", "prob": one} for one in lesions
    ]


def test_a_checkpoint_is_exported_and_starts_a_training(run_cli):
    assert run_cli("bundle", "export", "last.ckpt", "-o", "exported")[0] == 0
    torch.testing.assert_close(weights("exported"), weights("bundles/sparsevm"), rtol=0, atol=0)
    assert (
        yaml.safe_load(Path("exported", catalogue.RECIPE).read_text())["data"]["init_args"]["cohorts"][0][
            "path"
        ]
        == "COHORT"
    )
    started = Run([*RECIPE, "-o", "new", "--weights=last.ckpt"]).model.network.state_dict()
    torch.testing.assert_close(dict(started), weights("bundles/sparsevm"), rtol=0, atol=0)


def test_a_checkpoint_resumes_and_goes_on_when_max_steps_grows(capsys, cache):
    for first, last in ((2, 4), (4, 5)):
        train([*RECIPE, "-o", "run", cache, f"--trainer.max_steps={last}"])
        assert f"Resuming from step {first} of {last}" in capsys.readouterr().out
        checkpoint = torch.load("run/training/last.ckpt", weights_only=True)
        assert checkpoint["global_step"] == checkpoint["optimizer_states"][0]["state"][0]["step"] == last


def test_a_checkpoint_resumes_when_classes_have_gained_arguments_left_at_their_defaults():
    checkpoint = torch.load("last.ckpt", weights_only=True)
    module = checkpoint["clinmorph"]["recipe"]["model"]["init_args"]
    del module["similarity_weight"], module["adam_eps"], module["network"]["init_args"]["convolutions"]
    torch.save(checkpoint, "run/training/last.ckpt")
    assert Run([*RECIPE, "-o", "run"]).first_step == 2
    for change in ("--model.adam_eps=1e-4", "--model.network.init_args.convolutions=2"):
        with pytest.raises(clinmorph.InputError, match="differs in its model"):
            Run([*RECIPE, "-o", "run", change])


@pytest.mark.parametrize("kind", ["sparsevm", "flowreg_a"])
def test_a_checkpoint_with_listed_transforms_resumes_only_on_its_own(kind):
    shutil.copy(LATER / f"{kind}.ckpt", "run/training/last.ckpt")
    arguments = [str(LATER / f"{kind}.yaml"), "-o", "run"]
    assert Run(arguments).first_step == 2
    with pytest.raises(clinmorph.InputError, match="differs in its transforms"):
        Run([*arguments, "--data.painting=[]"])
    shutil.copy("scans/a.nii.gz", "scans/b.nii.gz")
    with pytest.raises(clinmorph.InputError, match="differs in its data"):
        Run(arguments)


@pytest.mark.slow
def test_a_fine_tuning_resumes(cache, capsys):
    for name in ("last", "best"):
        shutil.copy(LATER / f"tuned_{name}.ckpt", f"run/training/{name}.ckpt")
    finetune(Path("bundles/sparsevm"), "scans", "run", steps=3, overrides=[*QUIET, cache])
    assert "Resuming from step 2 of 3" in capsys.readouterr().out


def test_a_paused_runs_bundle_is_replaced_unless_it_was_edited(cache):
    shutil.copytree("bundles/sparsevm", "run", dirs_exist_ok=True)
    # Git keeps no dates. These are as that release left them.
    names = "metadata.json", "inference.json", "train.json", "recipe.yaml", "README.md", "*.txt", "LICENSE"
    seconds = {"last.ckpt": 0, "model.pt": 0.2} | {name: 0.23 + n / 5000 for n, name in enumerate(names)}

    def date(name, second):
        os.utime(next(Path("run").rglob(name)), (1e9 + second, 1e9 + second))

    for name in seconds:
        date(name, seconds[name])
    date("README.md", 60)
    arguments = [*RECIPE, "-o", "run", cache, "--stop_step=2", "--card.version", "0.2.0"]
    with pytest.raises(clinmorph.InputError, match=r"^run.docs.README.md would be lost"):
        Run(arguments)
    date("README.md", seconds["README.md"])
    metadata = read_metadata(train(arguments))
    assert metadata["version"] == "0.2.0" and list(metadata["changelog"]) == ["0.2.0", "0.1.0"]
