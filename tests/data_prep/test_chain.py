"""Transforms listed in a recipe, and ours among MONAI's."""

import nibabel as nib
import numpy as np
import pytest
from monai.transforms import Compose, Invertd, LoadImaged, SaveImaged

from clinmorph import InputError
from clinmorph.geometry import Grid
from clinmorph.io import write_image
from data_prep.artefacts import RandArtefactsd, RandScannerd
from data_prep.slices import ConfidenceMaskd, RandPartialStackd, RandSparseSlicesd
from data_prep.training.chain import Chain
from data_prep.training.pool import read_sample, write_sample
from data_prep.volumes import as_volume, grid_of
from lightning_modules.run.configs import read_config
from lightning_modules.run.recipes import refuse_foreign_code
from tests.training_fixtures import CONFIGS

RECIPES = ("tissue", "sparsevm", "voxelmorph", "flowreg_a", "flowreg_o")


@pytest.fixture
def ramp(tmp_path):
    """A file whose values are linear in the world, so that interpolation is exact."""
    grid = Grid.centred((30, 34, 36), (-3.0, 3.0, 2.0), (5, -15, 10))
    values = (500 + grid.points_mm() @ [1.0, 2.0, 3.0]).astype(np.float32)
    write_image(tmp_path / "visit7.nii.gz", values, grid)
    return tmp_path / "visit7.nii.gz", values, grid


def test_saveimaged_names_the_file_after_the_one_that_was_read(ramp, tmp_path):
    steps = [
        RandSparseSlicesd("image"),
        RandArtefactsd("image"),
        RandScannerd("image"),
        ConfidenceMaskd("image", 3),
    ]
    save = [
        SaveImaged(key, output_dir=tmp_path, output_postfix=key, print_log=False)
        for key in ("image", "image_confidence")
    ]
    item = Compose([LoadImaged("image", ensure_channel_first=True), *steps, *save])({"image": ramp[0]})
    for key in ("image", "image_confidence"):
        saved = nib.load(tmp_path / "visit7" / f"visit7_{key}.nii.gz")
        np.testing.assert_allclose(saved.affine, grid_of(item["image"]).affine, atol=1e-3)


@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.parametrize("affine_key", [None, "to_atlas"])
def test_invertd_brings_a_result_back_to_the_files_grid(ramp, nearest, affine_key):
    path, values, grid = ramp
    steps = [
        RandSparseSlicesd("image", spacing_mm=(4, 4), motion=0),
        RandPartialStackd("image", prob=0),
        ConfidenceMaskd("image", 2.0, affine_key=affine_key),
    ]
    forward = Compose([LoadImaged("image", ensure_channel_first=True), *steps]).set_random_state(0)
    item = forward({"image": path, "to_atlas": np.diag([1.1, 0.9, 1, 1])})
    there = grid_of(item["image"])
    result = (there.points_mm()[..., 0] > 5) * 7 if nearest else 500 + there.points_mm() @ [1.0, 2.0, 3.0]
    item["pred"] = as_volume(result.astype(np.float32), there)
    back = Invertd("pred", forward, "image", nearest_interp=nearest)(item)["pred"]
    assert grid_of(back).matches(grid)
    middle = np.s_[8:-8, 8:-8, 10:-10]
    if nearest:
        assert set(back.unique().tolist()) == {0, 7}
        assert (back.numpy()[0] == 7 * (grid.points_mm()[..., 0] > 5))[middle].mean() > 0.93
    else:
        np.testing.assert_allclose(back.numpy()[0][middle], values[middle], atol=0.05)


def test_a_chain_mixes_our_transforms_with_monais_and_is_seeded(head):
    steps = [
        {"_target_": "RandSparseSlicesd", "keys": "image"},
        {"_target_": "monai.transforms.RandGaussianNoised", "keys": "image", "prob": 1.0},
        {"_target_": "data_prep.slices.ConfidenceMaskd", "keys": "image", "spacing_mm": "@spacing_mm"},
    ]
    chain = Chain("transforms", steps, {"spacing_mm": 6.0})
    first, again, other = (chain(head, np.random.default_rng(seed))["image"] for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert grid_of(first).spacing_mm == pytest.approx(6)
    assert chain(head, None)["image_confidence"].min() > 0.99  # without chance, no slice is dropped


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"_target_": "RandTumord", "keys": "image"}, "no such transform. Did you mean RandTumourd"),
        ({"_target_": "nowhere.Thingd"}, "no such transform"),
        ({"keys": "image"}, "needs `_target_`"),
        ({"_target_": "RandTumourd"}, "RandTumourd, cannot be made.*'keys'"),
        ({"_target_": "RandTumourd", "keys": "image", "porb": 1}, "porb"),
        ({"_target_": "RandContrastd", "keys": "image", "contrasts": {"swi": 1}}, "flair, t1, t1c"),
        ({"_target_": "ScaleIntensity"}, "no dictionary transform"),
        ({"_target_": "RandScannerd", "keys": "imgae", "prob": 0}, "needs the key 'imgae'"),
        ({"_target_": "RandGaussianNoised", "keys": "imgae"}, "needs the key 'imgae'"),
        ({"_target_": "RandInfarctd", "keys": "image", "prob": 0}, "needs the key 'tissues'"),
    ],
)
def test_a_wrong_step_is_named(head, rng, step, message):
    with pytest.raises(InputError, match=f"Step 2 of data.painting.*{message}"):
        Chain("painting", [{"_target_": "RandScannerd", "keys": "image"}, step])(head, rng)


@pytest.mark.parametrize(
    "target",
    [
        "pathlib.Path",
        "Lambdad",
        "monai.transforms.SaveImaged",
        "TorchVisiond",
        "data_prep.training.pool.Path",
        "LoadImaged",
    ],
)
def test_a_downloaded_recipe_names_only_plain_transforms(target):
    plain = [
        {"_target_": "monai.transforms.RandFlipd"},
        {"_target_": "data_prep.patients.RandTumourd"},
    ]
    refuse_foreign_code({"transforms": plain}, "recipe.yaml")
    with pytest.raises(InputError, match=r"recipe\.yaml names"):
        refuse_foreign_code({"transforms": [{**plain[0], "prob": {"_target_": target}}]}, "recipe.yaml")


@pytest.mark.parametrize("name", RECIPES)
def test_a_shipped_recipe_may_be_downloaded(name):
    refuse_foreign_code(read_config(CONFIGS / f"{name}.yaml"), "recipe")


def test_a_cached_sample_reads_back_and_cannot_be_spoilt(tmp_path, rng):
    arrays = {"a": rng.random((3, 4, 5)).T, "bytes": np.arange(7, dtype=np.uint8), "c.affine": np.array(True)}
    write_sample(tmp_path / "sample", arrays)
    read_sample(tmp_path / "sample")["bytes"][:] = 0  # as a transform that writes in place
    read = read_sample(tmp_path / "sample")
    np.testing.assert_equal(read, arrays)
    assert [read[name].shape for name in arrays] == [(5, 4, 3), (7,), ()]
