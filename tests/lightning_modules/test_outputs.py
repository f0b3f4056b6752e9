"""What a run may replace, and what its outputs say."""

import json
import shutil
from pathlib import Path

import pytest

from clinmorph import InputError
from clinmorph.public_data import fetch
from clinmorph.runtime.input_warnings import InputWarning
from clinmorph.zoo.weights import file_sha256
from lightning_modules.export import export_checkpoint, read_checkpoint
from lightning_modules.run.configs import read_config
from lightning_modules.run.privacy import without_paths
from lightning_modules.train import Run, train
from tests.stored import KINDS
from tests.training_fixtures import CONFIGS, TINY


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_projects_folder_loses_nothing(finetune, tmp_path):
    mine = ["LICENSE", "docs/README.md", "models/model.pt", "training/best.ckpt", "training/report.html"]
    for name in (*mine, "notes.txt", "training/pictures/step-000001-0.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
    before, options = contents(tmp_path), ("--steps=1", "--trainer.val_check_interval=1")
    status, _, error = finetune(tmp_path, *options)
    assert status == 2 and all(name in error for name in mine[:3]) and contents(tmp_path) == before
    for name in mine[:3]:
        (tmp_path / name).unlink()
    assert all(name in finetune(tmp_path, *options)[2] for name in mine[3:])
    assert finetune(tmp_path, *options, "--overwrite")[0] == 0
    assert (tmp_path / "notes.txt").read_text() == "mine" and read_checkpoint(tmp_path / "training/best.ckpt")


@pytest.mark.slow
def test_an_edited_card_and_another_trainings_checkpoint_need_overwrite(run_cli, recipe, bundle, tmp_path):
    out = shutil.copytree(bundle, tmp_path / "out")
    (out / "docs/README.md").write_text("My own words.")
    (out / "training/pictures/step-000008-0.png").write_text("mine")
    before, longer = contents(out), [*recipe, "-o", out, "--trainer.max_steps=8"]
    assert "README.md would be lost" in run_cli("train", *longer)[2]
    assert "differs in its transforms" in run_cli("train", *longer, "--data.transforms=null")[2]
    with pytest.raises(InputError, match="README"):
        export_checkpoint(bundle / "training/last.ckpt", out)
    assert contents(out) == before
    assert "Resuming from step 6" in run_cli("train", *longer, "--overwrite")[1]
    status, printed, _ = run_cli("train", *recipe, "-o", out, "--trainer.max_steps=1", "--overwrite")
    assert (
        status == 0
        and "Resuming" not in printed
        and "1 steps on 1 CPU" in (out / "docs/README.md").read_text()
    )


def test_no_output_holds_an_inputs_path(finetune, bundle, same_scan, tmp_path, monkeypatch):
    monkeypatch.chdir(same_scan.parents[1])
    assert finetune(tmp_path, "--steps=1", scans=same_scan.relative_to(Path.cwd()))[0] == 0
    for path, content in (contents(tmp_path) | contents(bundle)).items():
        assert same_scan.parent.name.encode() not in content and str(bundle).encode() not in content, path


@pytest.mark.parametrize("path", ["/home/Roe", "~/Roe", "C:\\Roe", "\\\\server\\Roe", "masks/Roe"])
def test_a_path_under_any_key_is_taken_out(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("masks/Roe").mkdir(parents=True)
    steps = [{"_target_": "OneOf", "transforms": [{"folders": [path], "shapes": "Roe"}]}]
    data = {"cohorts": [{"path": "Roe", "slices": "paper"}, {"path": "data:ixi"}], "painting": steps}
    stored = json.dumps(without_paths({"data": {"init_args": data}}))
    assert "Roe" not in stored and all(word in stored for word in ("OneOf", "paper", "data:ixi"))


def test_a_shipped_recipe_on_the_users_scans_credits_no_other_data(data, tmp_path):
    with pytest.warns(InputWarning, match="not that of card.data"):
        train([*TINY, *data, "--trainer.max_steps=1", "-o", str(tmp_path)])
    names = "docs/README.md", "docs/data_license.txt", "configs/metadata.json", "LICENSE"
    texts = " ".join((tmp_path / name).read_text() for name in names)
    assert "6 scan(s) of its maker's own" in texts
    assert not any(word in texts for word in ("IXI", "Ljubljana", "scored data", "ShareAlike", "was painted"))


def test_public_scans_are_credited_under_any_name_and_so_are_the_starting_weights(
    recipe, cohort, tmp_path, monkeypatch
):
    sources = tmp_path / "sources.tsv"
    rows = [
        f"{name}/a.nii\t{file_sha256(cohort / f'Roe{n}.nii')}\t\t\t"
        for n, name in enumerate(["ixi", "oasis"])
    ]
    sources.write_text("\n".join([fetch.SOURCES.read_text().splitlines()[0], *rows]))
    monkeypatch.setattr(fetch, "SOURCES", sources)
    first = train([*recipe, "--trainer.max_steps=1", "-o", str(tmp_path / "first")])
    terms = (first / "docs/data_license.txt").read_text()
    assert "IXI" in terms and "no commercial use" in terms and "4 scan(s)" in terms
    monkeypatch.undo()
    for start in (first, first / "training/last.ckpt"):
        card = Run([*recipe, f"--weights={start}", "-o", str(tmp_path / "second")]).recipe["card"]
        assert card["data"] == ["ixi"] and "no commercial use" in card["data_notes"]


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_a_shipped_recipes_card_is_true_of_its_own_data(name, shared_data, tmp_path, monkeypatch):
    monkeypatch.setenv("CLINMORPH_DATA", str(shared_data))
    stated, card = (
        read_config(CONFIGS / f"{name}.yaml")["card"],
        Run([name, "-o", str(tmp_path)]).recipe["card"],
    )
    assert set(card.pop("data")) == set(stated.pop("data")) and card == stated
