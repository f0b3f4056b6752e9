"""`--atlas` in `clinmorph train` and `clinmorph finetune`."""

import shutil

import numpy as np
import pytest
import torch
from monai.bundle import run as run_in_monai
from torch.utils.data import default_collate

import clinmorph
from clinmorph import InputError
from clinmorph.atlas import load_atlas
from clinmorph.methods.sparsevm.inputs import network_grid
from clinmorph.plan import make_plan
from clinmorph.zoo import catalogue
from data_prep.volumes import as_field, as_volume
from lightning_modules.train import Run, train
from tests.atlas.bent import wave, write_bent_atlas


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    return write_bent_atlas(tmp_path_factory.mktemp("Doe") / "atlas")


@pytest.fixture(scope="module")
def trained(recipe, own, tmp_path_factory):
    return train([*recipe, f"--atlas={own}", "-o", str(tmp_path_factory.mktemp("runs") / "own")])


def test_the_model_sees_the_atlas_and_the_teacher_leads_there(recipe, own, tmp_path):
    plain, run = (Run([*recipe, *more, "-o", str(tmp_path)]) for more in ([], [f"--atlas={own}"]))
    assert not torch.allclose(run.model.moving, plain.model.moving, atol=0.1)
    assert not torch.allclose(run.model.memberships, plain.model.memberships, atol=0.1)
    # A head of just the atlas's shape has nowhere to go.
    grid = network_grid(8.0)
    blank = as_volume(np.zeros(grid.shape, np.float32), grid)
    teacher = as_field(wave(4), load_atlas().grid.with_spacing(4.0))
    item = {"image": blank, "image_confidence": blank, "to_atlas": np.eye(4), "teacher": teacher}
    to_shipped_mm, to_own_mm = (
        np.abs(one.datamodule._finished(item)["teacher_mm"]).mean() for one in (plain, run)
    )
    assert to_shipped_mm > 2 and to_own_mm < 0.1


def test_the_bundle_takes_its_atlas_from_anywhere_and_refuses_every_other(
    trained, own, cohort, tmp_path, run_cli
):
    assert make_plan(bundles=[trained], atlas=shutil.copytree(own, tmp_path / "moved")).method == "sparsevm"
    assert not any(b"Doe" in (trained / file).read_bytes() for file in catalogue.BUNDLE_FILES)
    scan, other = cohort / "Roe0.nii", write_bent_atlas(tmp_path / "other", 2)
    for target in ([], ["--atlas", other], ["--to", own / "image.nii.gz"]):
        status, _, error = run_cli("register", scan, "-o", tmp_path / "out", "--bundle", trained, *target)
        assert (status, len(error.splitlines()), "trained to another atlas" in error) == (2, 1, True)
    assert not (tmp_path / "out").exists()


def test_a_run_keeps_to_its_atlas(trained, own, recipe, finetune, tmp_path):
    with pytest.raises(InputError, match="differs in its atlas"):
        train([*recipe, "-o", str(trained)])
    assert "Give that one's folder as --atlas" in finetune(tmp_path, start=trained)[2]
    status, out, _ = finetune(tmp_path, "--steps=1", "--data.preparation=[]", "--atlas", own, start=trained)
    assert status == 0 and f"--atlas {own}" in out
    with pytest.raises(InputError, match="trained to another atlas"):
        make_plan(bundles=[tmp_path])


@pytest.mark.slow
def test_monai_runs_the_bundle_with_its_atlas(trained, own, cohort, tmp_path):
    scan = cohort / "Roe0.nii"
    options = {"bundle_root": trained, "dataset_dir": scan, "output_dir": tmp_path, "atlas": own}
    run_in_monai(config_file=str(trained / catalogue.INFERENCE), **{k: str(v) for k, v in options.items()})
    expected = clinmorph.register(scan, bundle=trained, atlas=own)
    assert np.mean(clinmorph.load(tmp_path / "Roe0").labels == expected.labels) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flowreg_a", "flowreg_o"])
def test_flowreg_is_tuned_to_the_atlas_and_monai_runs_it_alike(kind, own, cohort, finetune, tmp_path):
    bundle, scan = tmp_path / "tuned", cohort / "Roe0.nii"
    assert finetune(bundle, "--steps=1", "--atlas", own, start=kind)[0] == 0
    with pytest.raises(InputError, match="trained to another atlas"):
        make_plan(bundles=[bundle])
    # The atlas's own image stays in place, though it is 5 mm from the shipped one's shape.
    still = clinmorph.register(own / "image.nii.gz", bundle=bundle, atlas=own)
    points_mm = still.scan.grid.to_world(np.argwhere(load_atlas(own).brain))
    assert np.linalg.norm(still.mapping(points_mm) - points_mm, axis=1).mean() < 3
    result = clinmorph.register(scan, bundle=bundle, atlas=own)
    options = {"bundle_root": bundle, "dataset_dir": scan, "output_dir": tmp_path / "out", "atlas": own}
    run_in_monai(config_file=str(bundle / catalogue.INFERENCE), **{k: str(v) for k, v in options.items()})
    assert np.mean(clinmorph.load(tmp_path / "out/Roe0").labels == result.labels) > 0.999


def examples_of_the_atlas(kind, own, cohort, output, rng):
    """Its own image as a head, to a run on the shipped atlas and to one on it."""
    atlas = load_atlas(own)
    teacher = as_field(wave(4), atlas.grid.with_spacing(4.0))
    item = {"image": as_volume(atlas.image.data, atlas.grid), "to_atlas": np.eye(4), "teacher": teacher}
    for more in ([], [f"--atlas={own}"]):
        run = Run([kind, f"--cohort={cohort}", *more, "-o", str(output)])
        yield run.model, default_collate([run.datamodule.example(run.datamodule._finished(item), rng)])


@torch.no_grad()
def test_flowreg_a_compares_a_head_with_the_atlas(own, cohort, tmp_path):
    examples = examples_of_the_atlas("flowreg_a", own, cohort, tmp_path, None)
    to_shipped, to_own = (model.measures(batch)["similarity"] for model, batch in examples)
    assert to_shipped < 0.9 and to_own > 0.99


def test_flowreg_os_teacher_leads_to_the_atlas(own, cohort, tmp_path, rng):
    (shipped, before), (model, after) = examples_of_the_atlas("flowreg_o", own, cohort, tmp_path, rng)
    assert not torch.allclose(model.atlas_groups, shipped.atlas_groups, atol=0.1)
    # Only FlowReg-A's error is left, which is affine.
    to_shipped_mm, to_own_mm = (batch["teacher_mm"].diff(2).abs().mean() for batch in (before, after))
    assert to_own_mm < 0.3 * to_shipped_mm
