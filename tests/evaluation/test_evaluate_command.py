import csv
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from clinmorph.atlas import Target, load_atlas
from clinmorph.atlas.model import SHIPPED_FOLDER, save_atlas
from clinmorph.evaluation import outputs
from clinmorph.evaluation.other_tools import read_transforms, transform_files
from clinmorph.geometry import Grid, Scan
from clinmorph.io import write_image
from tests.evaluation_phantom import (
    ATLAS_GRID,
    ATLAS_TO_SCAN_SIZE,
    TRUE_AFFINE,
    affine_off_by,
    make_atlas,
    make_scan,
    registration_of,
)

IDS = ("a", "b", "=c<i>$x^$")
FLIP = np.array([-1, -1, 1])


def rows_of(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def write_truth(path, ids=IDS, **files):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([["id", *files], *([name, *files.values()] for name in ids)])
    return path


def itk_affine(matrix):
    return sitk.AffineTransform((FLIP[:, None] * matrix[:3, :3] * FLIP).ravel(), FLIP * matrix[:3, 3])


def itk_field(transform, like):
    geometry = like.GetSize(), like.GetOrigin(), like.GetSpacing(), like.GetDirection()
    return sitk.TransformToDisplacementField(transform, sitk.sitkVectorFloat64, *geometry)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """`good` has the true mapping. `poor` is 3 and 6 mm off, and failed on the third scan."""
    folder = tmp_path_factory.mktemp("study")
    save_atlas(make_atlas(), folder / "atlas", {})
    atlas, (scan, labels) = load_atlas(folder / "atlas"), make_scan()
    lesions = (labels == 45) & (scan.grid.points_mm()[..., 1] > scan.grid.centre_mm[1] + 12)
    images = {"scan": scan.data, "labels": labels, "lesions": lesions, "ventricles": labels == 51}
    for name, data in images.items():
        write_image(folder / f"{name}.nii.gz", data, scan.grid)
    registration_of(scan, atlas).save(folder / "good" / "a")
    for name in IDS[1:]:
        shutil.copytree(folder / "good" / "a", folder / "good" / name)
    for name, error_mm in (("a", 3), ("b", 6)):
        registration_of(scan, atlas, affine_off_by(error_mm), "check").save(folder / "poor" / name)
    (folder / "poor" / "summary.csv").write_text(f"id,status\na,check\nb,check\n{IDS[2]},failed\n")
    (folder / "atlas").rename(folder / "moved")  # the results hold their own copy
    write_truth(folder / "truth.csv", image="scan.nii.gz", labels="labels.nii.gz", lesions="lesions.nii.gz")
    return folder


@pytest.fixture(scope="module")
def compared(study):
    outputs.evaluate([study / "poor", study / "good"], study / "compared", study / "truth.csv")
    return study / "compared"


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(outputs, "draw_figures", lambda *arguments: ())


def test_the_true_mapping_gets_the_closed_form_measures(compared):
    row = rows_of(compared / "metrics.csv")[1]
    expected = {
        "dice": (1, 0.07),
        "brain_dice": (1, 0.03),
        "volume_ratio_brain": (ATLAS_TO_SCAN_SIZE**-3, 0.02),
        "volume_ratio_ventricles": (ATLAS_TO_SCAN_SIZE**-3, 0.05),
        "volume_ratio_lesions": (ATLAS_TO_SCAN_SIZE**-3, 0.05),
        "proportional_volume_change_ventricles": (0, 0.002),
        "surface_distance_change": (1 - ATLAS_TO_SCAN_SIZE, 0.03),
        "correlation": (1, 0.03),
        "folded_fraction": (0, 0),
        "log_jacobian_sd": (0, 0.005),
        "inverse_error_mm": (0, 0.01),
        "structures_scored": (5, 0),
    }
    for column, (value, tolerance) in expected.items():
        assert float(row[column]) == pytest.approx(value, abs=tolerance), column
    assert row["dice_left_hippocampus"] == ""


def test_dice_is_that_of_the_result_files(study, compared):
    found, truth = (nib.load(study / f).get_fdata() == 51 for f in ("poor/b/labels.nii.gz", "labels.nii.gz"))
    dice = float(rows_of(compared / "metrics.csv")[2]["dice_ventricles"])
    assert dice == pytest.approx(2 * (found & truth).sum() / (found.sum() + truth.sum()))


def test_a_failed_scan_is_counted_everywhere(compared):
    rows = rows_of(compared / "metrics.csv")
    assert [row["status"] for row in rows] == ["check", "ok", "check", "ok", "failed", "ok"]
    assert (rows[4]["id"], rows[4]["dice"]) == (f"'{IDS[2]}", "")
    poor, pair = rows_of(compared / "summary.csv")[0], rows_of(compared / "comparisons.csv")[0]
    assert (poor["scans"], poor["n"], poor["failed"]) == ("3", "2", "1")
    assert (pair["method"], pair["pairs"], pair["unpaired"], pair["share_improved"]) == (
        "good",
        "2",
        "1",
        "1.0",
    )
    strict = json.loads((compared / "evaluation.json").read_text())["dice_with_failures_as_zero"]
    assert strict["poor"] == pytest.approx(float(poor["mean"]) * 2 / 3)
    assert f"{strict['poor']:.3f}" in (compared / "summary.md").read_text()


def test_figures_maps_and_page(study, compared):
    names = "sorted_dice dice_by_structure outlines_good outlines_poor mean_image"
    names += " ventricle_heat_map lesion_heat_map"
    expected = {f"{name}.{kind}" for name in names.split() for kind in ("png", "svg")}
    assert {path.name for path in (compared / "figures").iterdir()} == expected
    heat = nib.load(compared / "maps" / "ventricle_heat_map_good.nii.gz")
    centre = np.average(ATLAS_GRID.points_mm().reshape(-1, 3), axis=0, weights=heat.get_fdata().ravel())
    assert np.allclose(heat.affine, ATLAS_GRID.affine) and centre == pytest.approx([13, 0, 0], abs=0.5)
    page = (compared / "report.html").read_text()
    assert "c&lt;i&gt;" in page and "<i>" not in page and str(study) not in page


def test_without_truth_and_again_in_the_same_folder(study, compared, run_cli, tmp_path):
    out = shutil.copytree(compared, tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    status, printed, _ = run_cli("evaluate", study / "poor" / "a", study / "poor" / "b", "-o", out)
    assert status == 0 and "Left out, as no --truth was given: Dice" in printed
    near, far = rows_of(out / "metrics.csv")
    assert "dice" not in near and near["method"] == far["method"] == "affine"
    assert float(near["mutual_information"]) > float(far["mutual_information"])
    assert (out / "notes.txt").exists() and not (out / "figures" / "sorted_dice.png").exists()


def test_missing_masks_and_ids_are_explained(study, run_cli, tmp_path, no_figures):
    files = {"image": study / "scan.nii.gz", "ventricles": study / "ventricles.nii.gz"}
    truth = write_truth(tmp_path / "truth.csv", ("a", "zed"), **files)
    status, printed, warned = run_cli("evaluate", study / "poor", "--truth", truth, "-o", tmp_path / "out")
    assert status == 0 and "the truth has no brain mask" in printed
    assert "poor has no result for zed" in warned and "The truth does not list b" in warned
    assert rows_of(tmp_path / "out" / "metrics.csv")[1]["status"] == "missing"


def test_truth_in_another_axis_order_scores_the_same(study, compared, run_cli, tmp_path, no_figures):
    nib.load(study / "labels.nii.gz").as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(
        tmp_path / "l.nii"
    )
    truth = write_truth(tmp_path / "truth.csv", ["other"], image=study / "scan.nii.gz", labels="l.nii")
    assert run_cli("evaluate", study / "poor" / "a", "--truth", truth, "-o", tmp_path / "out")[0] == 0
    assert (
        rows_of(tmp_path / "out" / "metrics.csv")[0]["dice"] == rows_of(compared / "metrics.csv")[0]["dice"]
    )


@pytest.mark.parametrize("column", ["labels", "ventricles", "image"])
def test_truth_on_another_grid_is_refused(study, run_cli, tmp_path, column):
    scan, labels = make_scan()
    write_image(tmp_path / "moved.nii.gz", labels, Grid.centred(labels.shape, scan.grid.spacing_mm))
    truth = write_truth(
        tmp_path / "truth.csv", **({"image": study / "scan.nii.gz"} | {column: "moved.nii.gz"})
    )
    status, _, message = run_cli("evaluate", study / "good", "--truth", truth, "-o", tmp_path / "out")
    assert status == 2 and "moved.nii.gz is not on the" in message and not (tmp_path / "out").exists()


def test_unusable_arguments_are_refused(study, run_cli, tmp_path):
    scan, labels = make_scan()
    write_image(
        tmp_path / "aseg.nii", np.select([labels == 44, labels == 45], [41, 2]).astype("u1"), scan.grid
    )
    aseg = write_truth(tmp_path / "aseg.csv", image=study / "scan.nii.gz", labels="aseg.nii")
    strangers = write_truth(tmp_path / "strangers.csv", ["x"], image=study / "scan.nii.gz")
    good, out = study / "good", ("-o", tmp_path / "out")
    for arguments, words in (
        ((tmp_path / "nowhere", *out), "does not exist"),
        ((study / "moved", *out), "holds no results"),
        ((good, good, *out), "given twice"),
        ((good, "--name", "x", "--name", "y", *out), "Name every folder"),
        ((good, "--truth", strangers, *out), "no result for any id"),
        ((good, "--truth", aseg, *out), "FreeSurfer"),
        ((good, "--atlas", SHIPPED_FOLDER, *out), "has another atlas"),
        ((good, "-o", good / "a"), "holds registrations"),
        ((good, "-o", study / "poor"), "summary.csv would be lost"),
    ):
        status, _, message = run_cli("evaluate", *arguments)
        assert status == 2 and words in message, message
    assert not (tmp_path / "out").exists()


def test_another_tool_is_scored_in_the_same_table(study, run_cli, tmp_path, no_figures):
    tool = tmp_path / "tool"
    (tool / "b").mkdir(parents=True)
    sitk.WriteTransform(itk_affine(affine_off_by(3)), tool / "a_to_scan.tfm")
    field = itk_field(
        itk_affine(np.linalg.inv(affine_off_by(6))), sitk.ReadImage(study / "moved/image.nii.gz")
    )
    sitk.WriteImage(field, tool / "b" / "to_atlas.nii.gz")
    assert (
        run_cli("evaluate", study / "poor", tool, "--truth", study / "truth.csv", "-o", tmp_path / "out")[0]
        == 0
    )
    rows = rows_of(tmp_path / "out" / "metrics.csv")
    for ours, theirs in (rows[:2], rows[2:4]):
        for column in ("dice", "correlation", "volume_ratio_brain"):
            assert float(theirs[column]) == pytest.approx(float(ours[column]), abs=0.003)
    assert rows[5]["status"] == "missing"
    status, _, message = run_cli("evaluate", tool, "-o", tmp_path / "out")
    assert status == 2 and "--truth" in message


def test_a_field_named_for_the_other_direction_is_refused(study, run_cli, tmp_path):
    field = itk_field(itk_affine(TRUE_AFFINE), sitk.ReadImage(study / "scan.nii.gz"))
    sitk.WriteImage(field, tmp_path / "a_to_atlas.nii.gz")
    truth = "--truth", study / "truth.csv"
    status, _, message = run_cli("evaluate", study / "good", tmp_path, *truth, "-o", tmp_path / "out")
    assert status == 2 and "a_to_atlas.nii.gz" in message and "Name it to_scan" in message


def test_a_matrix_named_for_the_other_direction_is_refused(study, run_cli, tmp_path):
    sitk.WriteTransform(itk_affine(TRUE_AFFINE), tmp_path / "a_to_atlas.tfm")
    truth = "--truth", study / "truth.csv"
    status, _, message = run_cli("evaluate", tmp_path, study / "good", *truth, "-o", tmp_path / "out")
    assert status == 2 and "Name it to_scan" in message


def test_the_truth_s_table_chooses_the_volume(study, compared, run_cli, tmp_path, no_figures):
    scan = nib.load(study / "scan.nii.gz")
    echoes = np.stack([np.zeros(scan.shape), scan.get_fdata()], axis=-1)
    nib.save(nib.Nifti1Image(echoes, scan.affine), tmp_path / "echoes.nii.gz")
    truth = write_truth(
        tmp_path / "truth.csv", image="echoes.nii.gz", labels=study / "labels.nii.gz", volume=1
    )
    assert run_cli("evaluate", study / "poor", "--truth", truth, "-o", tmp_path / "out")[0] == 0
    chosen, plain = (rows_of(folder / "metrics.csv")[0] for folder in (tmp_path / "out", compared))
    assert chosen["dice"] == plain["dice"]


@pytest.mark.parametrize("form", ["ants, atlas fixed", "ants, scan fixed", "composite"])
def test_deformable_transforms_move_points_as_simpleitk_does(study, tmp_path, rng, form):
    scan_grid, scan_is_fixed = make_scan()[0].grid, form == "ants, scan fixed"
    fixed = sitk.ReadImage(study / ("scan.nii.gz" if scan_is_fixed else "moved/image.nii.gz"))
    affine = itk_affine(TRUE_AFFINE if scan_is_fixed else np.linalg.inv(TRUE_AFFINE))
    spline = sitk.BSplineTransformInitializer(fixed, [2, 2, 2])
    spline.SetParameters(rng.normal(0, 4, spline.GetNumberOfParameters()))
    whole = sitk.CompositeTransform([affine, spline])
    if form == "composite":
        sitk.WriteTransform(whole, tmp_path / "a_to_atlas.h5")
    else:
        sitk.WriteTransform(affine, tmp_path / "a_0GenericAffine.mat")
        sitk.WriteImage(itk_field(spline, fixed), tmp_path / "a_1Warp.nii.gz")
    mapping = read_transforms(transform_files(tmp_path)["a"], scan_grid, ATLAS_GRID).mapping
    points = (scan_grid if scan_is_fixed else ATLAS_GRID).centre_mm + rng.uniform(-20, 20, (30, 3))
    moved = np.array([whole.TransformPoint(point * FLIP) for point in points]) * FLIP
    in_scan, in_atlas = (points, moved) if scan_is_fixed else (moved, points)
    assert np.abs(mapping(in_scan) - in_atlas).max() < 0.1


def test_a_2d_target_with_its_own_labels(run_cli, tmp_path):
    grid = Grid.centred((40, 50), 1.0)
    labels = np.zeros(grid.shape, np.int32)
    labels[10:30, 10:30] = 70_000
    write_image(tmp_path / "image.nii", (labels > 0).astype(np.float32), grid)
    write_image(tmp_path / "labels.nii", labels, grid)
    image = Scan((labels > 0).astype(float), grid)
    target = Target(image, labels, image_path=tmp_path / "image.nii", labels_path=tmp_path / "labels.nii")
    registration_of(image, target, [[1, 0, 5], [0, 1, 0], [0, 0, 1]]).save(tmp_path / "result")
    truth = write_truth(tmp_path / "truth.csv", ["one"], image="image.nii", labels="labels.nii")
    assert run_cli("evaluate", tmp_path / "result", "--truth", truth, "-o", tmp_path / "out")[0] == 0
    (row,) = rows_of(tmp_path / "out" / "metrics.csv")
    assert (float(row["dice_label_70000"]), float(row["hausdorff95_mm"])) == (0.75, 5)


def test_memory_does_not_grow_with_the_number_of_scans(study, tmp_path, no_figures, no_automatic_collection):
    import tracemalloc

    for number in range(6):
        (tmp_path / "many").mkdir(exist_ok=True)
        (tmp_path / "many" / str(number)).symlink_to(study / "good" / "a")
    held = []

    def note_memory(stage, fraction):
        held.append(tracemalloc.get_traced_memory()[0])

    tracemalloc.start()
    try:
        outputs.evaluate([tmp_path / "many"], tmp_path / "out", progress=note_memory)
    finally:
        tracemalloc.stop()
    assert held[-1] - held[2] < 4 * np.prod(ATLAS_GRID.shape)  # less than one image, four scans later
