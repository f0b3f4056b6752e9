import csv
import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.geometry import Grid, Scan
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import write_image

CONTRACT = {
    *(
        f"{name}.nii.gz"
        for name in ("labels", "atlas_in_scan", "scan_in_atlas", "confidence", "to_atlas", "to_scan")
    ),
    "brain_mask.nii.gz",
    "segmentation.nii.gz",
    "regions.csv",
    "viewers",
    "result.json",
    "report.html",
}
SECRET = "Doe^Jane"


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


def ventricle_dice(first, second):
    first, second = np.isin(first, VENTRICLE_IDS), np.isin(second, VENTRICLE_IDS)
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def itk_field(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """An oblique, anisotropic scan 400 mm from the origin, its true labels, and its result folder."""
    folder = tmp_path_factory.mktemp("register")
    scan, truth = make_demo_scan(load_atlas())
    pose = homogeneous(Rotation.from_euler("xyz", [14, -9, 25], degrees=True).as_matrix(), [400, -90, 30])
    image = nib.Nifti1Image(scan.data, pose @ scan.grid.affine)
    image.header["descrip"] = image.header["db_name"] = SECRET
    path = folder / f"{SECRET}.nii.gz"
    nib.save(image, path)
    clinmorph.register(path).save(folder / "out")
    return path, truth, folder / "out"


def test_every_file_of_the_contract_is_written(case):
    path, truth, out = case
    assert {file.name for file in out.glob("[!.]*")} == CONTRACT
    result = json.loads((out / "result.json").read_text())
    assert (result["format_version"], result["method"], result["quality"]["status"]) == (2, "auto", "ok")
    assert len(result["weights_sha256"]["tissue"]) == 64
    assert {"affine alignment", "segmentation", "deformation"} <= result["seconds"].keys()
    for name, like in (("labels", path), ("confidence", result["atlas"]["labels"])):
        np.testing.assert_allclose(nib.load(out / f"{name}.nii.gz").affine, nib.load(like).affine, atol=1e-4)
    assert ventricle_dice(voxels(out / "labels.nii.gz"), truth) > 0.85
    assert 0.15 < voxels(out / "confidence.nii.gz")[load_atlas().brain].mean() < 0.3  # 1.5 mm in 6.5


def test_no_output_names_the_patient(case):
    for file in case[2].rglob("[!.]*.*"):
        content = nib.openers.ImageOpener(file).read() if file.suffix == ".gz" else file.read_bytes()
        assert SECRET.encode() not in content, file.name


def test_simpleitk_reproduces_both_images(case):
    path, _, out = case
    brain = {"atlas": load_atlas().brain, "scan": voxels(out / "labels.nii.gz") > 0}
    for to, moving, name in (
        ("atlas", path, "scan_in_atlas"),
        ("scan", load_atlas().image_path, "atlas_in_scan"),
    ):
        ours = sitk.ReadImage(out / f"{name}.nii.gz")
        theirs = sitk.Resample(
            sitk.ReadImage(moving, sitk.sitkFloat32), ours, itk_field(out / f"to_{to}.nii.gz")
        )
        pair = [sitk.GetArrayFromImage(image).T[brain[to]] for image in (ours, theirs)]
        assert np.corrcoef(pair)[0, 1] > 0.998


def test_the_fields_undo_each_other_and_do_not_fold(case):
    out, atlas = case[2], load_atlas()
    there, back = itk_field(out / "to_atlas.nii.gz"), itk_field(out / "to_scan.nii.gz")
    points = atlas.grid.to_world(np.argwhere(atlas.brain)[::200]) * [-1, -1, 1]
    returned = np.array([back.TransformPoint(there.TransformPoint(point)) for point in points])
    assert np.linalg.norm(returned - points, axis=1).mean() < 0.15
    corners = np.array([[there.TransformPoint(p + step) for step in np.eye(4, 3)] for p in points])
    assert (np.linalg.det(corners[:, :3] - corners[:, 3:]) > 0).mean() >= 0.999


def test_another_axis_order_gives_the_same_labels(case):
    path, _, out = case
    turn = np.array([[2, -1], [0, 1], [1, -1]])
    labels = clinmorph.register(nib.load(path).as_reoriented(turn)).labels
    assert ventricle_dice(labels, nib.load(out / "labels.nii.gz").as_reoriented(turn).get_fdata()) > 0.99


def test_the_command_in_a_new_process_agrees_with_the_library_and_never_imports_torch(case, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "clinmorph", "register", case[0], "-o", tmp_path]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "onnxruntime" in imported and "torch" not in imported
    assert ventricle_dice(voxels(tmp_path / "labels.nii.gz"), voxels(case[2] / "labels.nii.gz")) > 0.99
    assert "onnxruntime" in json.loads((tmp_path / "result.json").read_text())["versions"]


def test_apply_moves_images_and_labels_as_register_did(case, run_cli, tmp_path):
    path, _, out = case
    assert run_cli("apply", out, path, "-o", tmp_path / "a.nii", "--to", "atlas")[0] == 0
    assert (
        np.corrcoef(voxels(tmp_path / "a.nii").ravel(), voxels(out / "scan_in_atlas.nii.gz").ravel())[0, 1]
        > 0.998
    )
    atlas, offset = load_atlas(), 2**24 + 1
    write_image(
        tmp_path / "big.nii",
        atlas.labels.astype(np.int32) + offset * atlas.brain.astype(np.int32),
        atlas.grid,
    )
    assert (
        run_cli("apply", out, tmp_path / "big.nii", "-o", tmp_path / "l.nii", "--to", "scan", "--labels")[0]
        == 0
    )
    moved = voxels(tmp_path / "l.nii")
    assert np.mean(np.where(moved, moved - offset, 0) == voxels(out / "labels.nii.gz")) > 0.99


def test_apply_moves_points_the_right_way(case, run_cli, tmp_path):
    path, truth, out = case
    centre_mm = nib.affines.apply_affine(nib.load(path).affine, np.argwhere(truth == 57).mean(0))
    (tmp_path / "p.csv").write_text("Name;X;Y;Z\n=putamen;" + ";".join(map(str, centre_mm)))
    assert run_cli("apply", out, tmp_path / "p.csv", "-o", tmp_path / "q.csv", "--to", "atlas")[0] == 0
    (row,) = csv.DictReader((tmp_path / "q.csv").open())
    atlas = load_atlas()
    expected_mm = atlas.grid.to_world(np.argwhere(atlas.labels == 57).mean(0))
    assert row["Name"] == "'=putamen"
    assert np.linalg.norm([float(row[axis]) for axis in "XYZ"] - expected_mm) < 3
    status, _, error = run_cli("apply", out, tmp_path / "p.csv", "-o", tmp_path / "r.csv", "--to", "scan")
    assert (status, "line 2" in error, (tmp_path / "r.csv").exists()) == (2, True, False)


@pytest.mark.slow
def test_what_a_lesion_mask_hides_has_no_effect(case, tmp_path):
    image = nib.load(case[0])
    lesion = np.zeros(image.shape, np.uint8)
    lesion[115:140, 90:130, 11:14] = 1
    mask = nib.Nifti1Image(lesion, image.affine)
    plain = clinmorph.register(image, lesions=mask)
    bright = clinmorph.register(
        nib.Nifti1Image(image.get_fdata() + 900.0 * lesion, image.affine), lesions=mask
    )
    np.testing.assert_array_equal(plain.labels, bright.labels)
    bright.save(tmp_path)
    volumes = json.loads((tmp_path / "result.json").read_text())["lesions"]
    assert volumes["volume_ml_in_scan"] == pytest.approx(25 * 40 * 3 * 6.5 / 1000, rel=1e-3)
    assert volumes["volume_ml_in_atlas"] == pytest.approx(
        voxels(tmp_path / "lesions_in_atlas.nii.gz").sum() * 1.5**3 / 1000
    )
    assert volumes["volume_ml_in_atlas"] == pytest.approx(volumes["volume_ml_after_affine"], rel=0.3)


@pytest.mark.slow
def test_a_thick_scan_registers_to_another(case, tmp_path, run_cli):
    earlier, labels = make_demo_scan(load_atlas(), seed=1)
    write_image(tmp_path / "earlier.nii", earlier.data, earlier.grid)
    write_image(tmp_path / "its_labels.nii", labels, earlier.grid)
    arguments = "--to", tmp_path / "earlier.nii", "--labels", tmp_path / "its_labels.nii"
    assert run_cli("register", case[0], "-o", tmp_path / "out", *arguments)[0] == 0
    assert ventricle_dice(voxels(tmp_path / "out/labels.nii.gz"), case[1]) > 0.7
    assert voxels(tmp_path / "out/scan_in_atlas.nii.gz").shape == earlier.grid.shape


@pytest.mark.parametrize("fault", ["missing", "empty", "truncated", "text", "zero", "noise", "tiny", "flat"])
def test_a_bad_file_gets_one_message_and_leaves_nothing(case, run_cli, tmp_path, rng, fault):
    path = tmp_path / "scan.nii.gz"
    contents = {"empty": b"", "truncated": case[0].read_bytes()[:90_000], "text": b"hello\n" * 99}
    ramp = np.indices((40, 40, 20)).sum(0).astype(np.float32)
    images = {
        "zero": (0 * ramp, 4),
        "noise": (rng.random(ramp.shape), 4),
        "tiny": (ramp, 0.004),
        "flat": (ramp[0], 4),
    }
    if fault in contents:
        path.write_bytes(contents[fault])
    elif fault in images:
        data, spacing_mm = images[fault]
        write_image(path, data, Grid.centred(data.shape, spacing_mm))
    status, _, error = run_cli("register", path, "-o", tmp_path / "out")
    assert (status, len(error.splitlines()), str(path) in error) == (2, 1, True)
    assert {file.name for file in tmp_path.iterdir()} <= {path.name}


@pytest.mark.parametrize(
    "options",
    [
        ("--method", "magic"),
        ("--preset", "fast"),
        ("--device", "abacus"),
        ("--bundle", "none"),
        ("--labels", "x"),
    ],
)
def test_a_bad_option_is_named(case, run_cli, tmp_path, options):
    status, _, error = run_cli("register", case[0], "-o", tmp_path / "out", *options)
    assert (status, len(error.splitlines()), options[1] in error) == (2, 1, True)


def test_inputs_are_never_replaced(case, run_cli, tmp_path):
    inside = shutil.copy(case[0], tmp_path / "labels.nii.gz")
    assert run_cli("register", inside, "-o", tmp_path, "--method", "affine")[0] == 2
    assert run_cli("apply", case[2], inside, "-o", inside, "--to", "atlas")[0] == 2
    assert inside.read_bytes() == case[0].read_bytes()


def test_a_failure_while_writing_keeps_the_earlier_result(case, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    earlier = shutil.copytree(case[2], tmp_path / "earlier")
    registration = clinmorph.register(case[0], method="affine")
    monkeypatch.setattr("clinmorph.results.saving.write_report", full_disk)
    for folder in (earlier, tmp_path / "new"):
        with pytest.raises(OSError, match="No space"):
            registration.save(folder)
    assert [path.name for path in tmp_path.iterdir()] == ["earlier"]
    assert all(file.read_bytes() == (case[2] / file.name).read_bytes() for file in earlier.glob("[!.]*.*"))


@pytest.mark.parametrize("thing", ["ball", "clouds", "textured egg"])
def test_what_is_no_brain_never_passes(run_cli, tmp_path, rng, thing):
    grid = Grid.centred((110, 110, 24), (2, 2, 6))
    clouds = ndimage.gaussian_filter(rng.normal(size=grid.shape), (3, 3, 1))
    egg = np.linalg.norm(grid.points_mm() / [68, 86, 62], axis=-1) < 1
    data = {
        "ball": egg + 0.02 * rng.random(grid.shape),
        "clouds": clouds,
        "textured egg": egg * (1 + 5 * clouds),
    }
    write_image(tmp_path / "thing.nii", data[thing], grid)
    status, _, error = run_cli("register", tmp_path / "thing.nii", "-o", tmp_path / "out")
    verdict = json.loads((tmp_path / "out/result.json").read_text())["quality"]["status"]
    # The egg has a brain's outline and a deformable texture, so it may only be sent for a look.
    assert verdict == "failed" or (thing, verdict) == ("textured egg", "check")
    assert (status, "did not register" in error) == ((1, True) if verdict == "failed" else (0, False))


def test_a_scan_of_half_the_brain_asks_for_a_check():
    scan, box = make_demo_scan(load_atlas())[0], np.s_[:, :, 6:16]
    quality = clinmorph.register(Scan(scan.data[box], scan.grid.cropped(box)), method="affine").quality
    assert quality.status == "check"
    assert "covers only" in quality.reasons[0]


@pytest.mark.slow
def test_the_demo_says_what_it_is_and_loads_no_training_library(tmp_path):
    (tmp_path / "data_prep.py").write_text("raise SystemExit('the user has a file of this name')")
    script = (
        "import atexit, sys; from clinmorph.cli import main; sys.argv = ['clinmorph', 'demo']; "
        "atexit.register(lambda: print({'monai', 'lightning', 'matplotlib'} & set(sys.modules))); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "synthetic" in done.stdout
    assert done.stdout.splitlines()[-1] == "set()"
    assert {file.name for file in (tmp_path / "demo").glob("[!.]*")} == {*CONTRACT, "demo_scan.nii.gz"}


@pytest.mark.parametrize("name", ["ms1", "ms2"])
def test_clinical_ventricles_are_found(shared_data, name):
    result = clinmorph.register(shared_data / f"golghasht/{name}_FLAIR.nii.gz")
    truth = voxels(shared_data / f"golghasht/{name}_ventricles.nii.gz") > 0
    assert ventricle_dice(result.labels, truth * 51) > 0.72
    assert result.quality.status == "ok"


@pytest.mark.slow
def test_flair_and_t2_of_one_visit_agree(shared_data):
    flair, t2 = (
        clinmorph.register(shared_data / f"ljubljana/patient04_study1_{name}.nii.gz")
        for name in ("FLAIR", "T2W")
    )
    points = flair.scan.grid.to_world(np.argwhere(flair.labels)[::50])
    assert np.linalg.norm(flair.mapping(points) - t2.mapping(points), axis=1).mean() < 2


@pytest.mark.parametrize(("axis", "words"), [(None, None), (2, "upside down"), (1, "back to front")])
def test_a_header_that_disagrees_with_the_anatomy_is_reported(case, axis, words):
    image = nib.load(case[0])
    data = image.get_fdata() if axis is None else np.flip(image.get_fdata(), axis)
    result = clinmorph.register(nib.Nifti1Image(data, image.affine), method="affine")
    assert [words in text and "left and right" in text for text in result.warnings] == [True] * bool(words)
    assert result.quality.status == ("check" if words else "ok")
