"""Thick-slice simulation: the library, the MONAI transforms and `clinmorph simulate`."""

import nibabel as nib
import numpy as np
import pytest
import torch
from monai.transforms import Compose, LoadImaged

from clinmorph import InputError
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.geometry import Grid, Scan
from clinmorph.io import write_image
from clinmorph.simulate import motion_blur, simulate_scan
from data_prep.artefacts import RandArtefactsd
from data_prep.patients import RandAnatomyd, RandContrastd, RandSkullStripd
from data_prep.slices import ConfidenceMaskd, RandSparseSlicesd
from data_prep.volumes import as_volume, grid_of

STILL = {"rotation_degrees": 0, "scaling": 0, "shift_mm": 0, "motion": 0}


@pytest.fixture
def dense(rng):
    return Scan(rng.random((12, 14, 43)), Grid.centred((12, 14, 43), 1.0))


def first_slice(scan, dense):
    return round(dense.grid.to_voxel(scan.grid.to_world([0, 0, 0]))[scan.slice_axis])


def test_the_papers_recipe_keeps_one_slice_in_seven(dense, rng):
    scan = simulate_scan(dense, rng, **STILL).scan
    np.testing.assert_allclose(scan.data, dense.data[..., first_slice(scan, dense) :: 7], atol=1e-5)


@pytest.mark.parametrize(("plane", "axis"), [("coronal", 0), ("axial", 1), ("sagittal", 2)])
def test_slabs_are_means_along_the_anatomical_axis(rng, plane, axis):
    psr = np.array([[0, 0, 1], [-1, 0, 0], [0, 1, 0]])
    dense = Scan(rng.random((30, 30, 30)), Grid.centred((30, 30, 30), 1.0, 400, psr))
    scan = simulate_scan(dense, rng, plane=plane, spacing_mm=6, thickness_mm=5, **STILL).scan
    centre = first_slice(scan, dense) + 2 * 6
    assert scan.slice_axis == axis and scan.grid.spacing_mm[axis] == pytest.approx(6)
    expected = dense.data.take(range(centre - 2, centre + 3), axis).mean(axis)
    np.testing.assert_allclose(scan.data.take(2, axis), expected, atol=1e-5)


def test_motion_in_k_space_equals_mixing_with_a_shifted_copy(dense):
    expected = 0.85 * dense.data + 0.15 * np.roll(dense.data, (2, -1), (0, 1))
    np.testing.assert_allclose(motion_blur(dense, (2, -1, 0), 0.15).data, expected, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"spacing_mm": 0.5}, {"spacing_mm": np.nan}, {"thickness_mm": 9}, {"plane": "z"}, {"motion": 2}],
)
def test_impossible_acquisitions_are_refused(dense, rng, options):
    with pytest.raises(InputError):
        simulate_scan(dense, rng, **options)


def test_tilted_slices_keep_their_place_in_the_world():
    grid = Grid.centred((40, 40, 40), 1.0, (400, 0, -50))
    slopes = np.array([1.0, 2.0, 3.0])
    sample = {"image": as_volume((grid.points_mm() @ slopes).astype(np.float32), grid)}
    thin = RandSparseSlicesd("image", spacing_mm=(4, 4), rotation_degrees=10, motion=0).set_random_state(1)
    result = thin(sample)["image"]
    middle = (slice(15, 25), slice(15, 25), slice(3, 7))
    assert not np.allclose(grid_of(result).directions, np.eye(3), atol=0.02)
    np.testing.assert_allclose(result[0][middle], (grid_of(result).points_mm() @ slopes)[middle], atol=0.01)


def test_the_mask_marks_acquired_slices_after_monais_loader(tmp_path, rng):
    data = rng.random((6, 6, 4)).astype(np.float32)
    nib.save(nib.Nifti1Image(data, np.diag([1, 1, 5, 1])), tmp_path / "scan.nii")
    pipeline = Compose([LoadImaged("image", ensure_channel_first=True), ConfidenceMaskd("image")])
    result = pipeline({"image": tmp_path / "scan.nii"})
    np.testing.assert_allclose(result["image_confidence"][0, 3, 3], np.arange(16) % 5 == 0, atol=1e-5)
    np.testing.assert_allclose(result["image"][0, ..., ::5], data, atol=1e-5)


def test_a_thick_scan_loses_whole_slices(rng):
    grid = Grid.centred((8, 8, 20), (1, 1, 3))
    scan = as_volume(np.broadcast_to(np.arange(20, dtype=np.float32), grid.shape).copy(), grid)
    result = RandSparseSlicesd("image", spacing_mm=(6, 6)).set_random_state(0)({"image": scan})["image"]
    assert np.diff(result[0, 0, 0]).tolist() == [2] * 9


def test_transforms_are_seeded_as_monais_are(head):
    steps = [RandAnatomyd("image", prob=1), RandContrastd("image"), RandSparseSlicesd("image", "labels")]
    pipeline = Compose([*steps, RandArtefactsd("image", 1, 1, 1, 1), RandSkullStripd("image", prob=1)])
    original, torch_state = head["image"].clone(), torch.get_rng_state()
    first, second = pipeline.set_random_state(5)(head), pipeline(head)
    again = pipeline.set_random_state(5)(head)
    assert torch.equal(first["image"], again["image"]) and torch.equal(first["labels"], again["labels"])
    assert not torch.equal(first["image"], second["image"])
    assert set(np.unique(first["labels"])) <= set(np.unique(head["labels"]))
    assert torch.equal(head["image"], original) and torch.equal(torch.get_rng_state(), torch_state)


def test_ventricles_swell_in_image_and_labels_alike(head):
    swollen = RandAnatomyd("image", prob=1, warp_mm=0, enlarged=1).set_random_state(0)(head)
    before, after = (np.isin(sample["labels"], VENTRICLE_IDS) for sample in (head, swollen))
    assert after.sum() > 1.15 * before.sum()
    assert swollen["image"].numpy()[after].mean() < 0.95 * head["image"].numpy()[after].mean()


def test_command_writes_the_scan_its_mask_and_labels(run_cli, dense, tmp_path):
    image, labels = tmp_path / "dense.nii.gz", tmp_path / "ids.nii.gz"
    write_image(image, dense.data, dense.grid)
    write_image(labels, np.where(dense.data > 0.5, 2**24 + 1, 0).astype(np.int32), dense.grid)
    assert (
        run_cli("simulate", image, "-o", tmp_path / "thick.nii.gz", "--labels", labels, "--artefacts")[0] == 0
    )
    scan, mask, ids = (nib.load(tmp_path / f"thick{end}.nii.gz") for end in ("", "_mask", "_labels"))
    assert scan.header.get_zooms() == (1, 1, 7) and ids.shape == scan.shape
    assert set(np.unique(ids.dataobj)) == {0, 2**24 + 1}
    acquired = np.flatnonzero(mask.get_fdata()[5, 5] > 0.5)
    assert mask.shape == dense.grid.shape and np.diff(acquired).tolist() == [7] * (scan.shape[2] - 1)


@pytest.mark.parametrize("arguments", [("dense.nii",), ("out.png",), ("out.nii", "--thickness", 20)])
def test_command_refuses_and_writes_nothing(run_cli, dense, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    write_image("dense.nii", dense.data, dense.grid)
    status, _, error = run_cli("simulate", "dense.nii", "-o", *arguments)
    assert status == 2 and error.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["dense.nii"]
