"""Standard spaces, other sequences, region tables and BIDS, for one visit whose lesion is known."""

import json
import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import write_image
from clinmorph.plan import Plan
from clinmorph.results.folder import FILES
from clinmorph.visit import Visit
from tests import visit_phantom as phantom
from tests.visit_phantom import FSL, ICBM, LESION_MM, T2_GRID, centre_of, overlap, rows_of, voxels

# As the templates' own files have them.
TEMPLATES = {
    FSL: ((182, 218, 182), homogeneous(np.diag([-1, 1, 1]), [90, -126, -72])),
    ICBM: ((193, 229, 193), homogeneous(np.eye(3), [-96, -132, -78])),
}
FSL_2MM = Grid((91, 109, 91), homogeneous(np.diag([-2, 2, 2]), [90, -126, -72]))
ODD_NAME = "=<b>left</b>"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("visit")


@pytest.fixture(scope="module")
def result(folder):
    """The lesion is drawn on the T2. `boxes` has a region about it, and its mirror image."""
    phantom.write_visit(folder)
    left, right = (np.abs(FSL_2MM.points_mm() - LESION_MM * [x, 1, 1]).max(-1) < 17 for x in (1, -1))
    write_image(folder / "boxes.nii.gz", (7 * left + 300 * right).astype(np.int16), FSL_2MM)
    (folder / "boxes.tsv").write_text(f"index\tname\n7\t{ODD_NAME}\n300\tright\n")
    registration = clinmorph.register(
        folder / "Doe_T1w.nii",
        method="affine",
        with_=folder / "Doe_T2w.nii",
        lesions=folder / "on_t2.nii",
        space=[FSL, ICBM],
        parcellation=["arterial", folder / "boxes.nii.gz"],
    )
    registration.save(folder / "out", bids=True)
    return registration


@pytest.fixture
def run(result, folder, run_cli, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda words: run_cli(*words.split())


@pytest.fixture
def out(result, folder):
    return folder / "out"


@pytest.mark.parametrize("space", TEMPLATES)
def test_images_in_a_space_have_the_templates_grid(out, space):
    shape, affine = TEMPLATES[space]
    for name in ("scan", "lesions", "with1"):
        image = nib.load(out / f"{name}_in_{space}.nii.gz")
        assert image.shape == shape and np.array_equal(image.affine, affine)
        assert image.header["sform_code"] == image.header["qform_code"] == 4
    assert np.linalg.norm(centre_of(out / f"lesions_in_{space}.nii.gz") - LESION_MM) < 4


def test_a_lesion_on_a_turned_t2_lands_where_it_does_from_the_scan(result, run, out):
    assert result.quality.status == "ok"
    assert run(f"apply out on_t1.nii -o a.nii --to {FSL} --labels")[0] == 0
    assert overlap("a.nii", out / f"lesions_in_{FSL}.nii.gz") > 0.85
    assert overlap("on_t1.nii", out / "lesions_in_scan.nii.gz") > 0.85
    # `apply` knows the T2's voxels, and so moves them as the T2 was moved.
    assert run(f"apply out on_t2.nii -o b.nii --to {FSL} --labels")[0] == 0
    assert overlap("b.nii", out / f"lesions_in_{FSL}.nii.gz") > 0.98


def test_each_parcellations_rows_sum_to_the_mask(out):
    mask_ml = phantom.ball(T2_GRID).sum() * 2.2 * 2.2 * 4 / 1000
    rows = rows_of(out / "regions.csv")
    assert list(rows[0]) == [
        "parcellation",
        "label",
        "name",
        "volume_ml",
        "lesion_ml",
        "lesion_share",
        "wmh_ml",
    ]
    worst = {}
    for name in ("arterial", "boxes"):
        own = [row for row in rows if row["parcellation"] == name]
        assert sum(float(row["lesion_ml"]) for row in own) == pytest.approx(mask_ml, rel=1e-4)
        worst[name] = max(own, key=lambda row: float(row["lesion_ml"]))
    assert worst["arterial"]["name"] == "frontal pars of middle cerebral artery left"
    in_box = (voxels(out / "parcellation_boxes.nii.gz") == 7) & (voxels(out / "brain_mask.nii.gz") > 0)
    box, box_ml = worst["boxes"], in_box.sum() * 0.022
    assert (box["label"], box["name"]) == ("7", f"'{ODD_NAME}")
    assert float(box["volume_ml"]) == pytest.approx(box_ml) == pytest.approx(34**3 / 1000, rel=0.3)
    assert float(box["lesion_share"]) == pytest.approx(mask_ml / box_ml, rel=0.02)


def test_the_brain_mask_and_the_two_volumes(out):
    summary, atlas_ml = json.loads((out / "result.json").read_text()), load_atlas().brain.sum() * 1.5**3 / 1e3
    assert summary["brain_ml"] == pytest.approx(voxels(out / "brain_mask.nii.gz").sum() * 0.022, rel=0.002)
    assert 0.85 < summary["brain_ml"] / atlas_ml < 0.97  # the atlas's labels cover its sulci
    assert 1.05 < summary["intracranial_ml"] / atlas_ml < 1.3


def test_the_report_shows_the_lesion_and_its_table_and_nothing_names_the_patient(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.count('class="layer lesion"') == 8 and "middle cerebral artery left" in page
    assert "&lt;b&gt;left" in page and ODD_NAME not in page
    for file in out.rglob("*"):
        is_text = file.suffix in (".json", ".csv", ".tsv", ".txt", ".html")
        assert "Doe" not in file.name and not (is_text and "Doe_" in file.read_text(encoding="utf-8"))


def test_apply_goes_to_a_space_and_back_onto_any_grid(run, out):
    assert run(f"apply out on_t1.nii -o small.nii --to {FSL} --like boxes.nii.gz --labels")[0] == 0
    assert nib.load("small.nii").shape == FSL_2MM.shape
    assert run(f"apply out small.nii -o t2.nii --from {FSL} --to scan --like Doe_T2w.nii --labels")[0] == 0
    assert overlap("t2.nii", "on_t2.nii") > 0.85
    assert run(f"apply out small.nii -o other.nii --from {FSL} --to {ICBM} --labels")[0] == 0
    assert np.linalg.norm(centre_of("other.nii") - centre_of(out / f"lesions_in_{ICBM}.nii.gz")) < 0.7


def test_apply_reaches_a_space_from_a_folder_of_the_first_release(run, out, tmp_path):
    for name in FILES:
        shutil.copy(out / name, tmp_path)
    summary = json.loads((out / "result.json").read_text())
    old = {key: summary[key] for key in ("format_version", "affine_scan_to_atlas")}
    old["atlas"] = {"image": "/gone/site-packages/clinmorph/atlas/data/image.nii.gz"}
    (tmp_path / "result.json").write_text(json.dumps(old))
    (tmp_path / "p.csv").write_text("x,y,z\n20,-60,-30\n")
    assert run(f"apply {tmp_path} {tmp_path}/p.csv -o q.csv --to {FSL}")[0] == 0
    field = sitk.DisplacementFieldTransform(
        sitk.ReadImage(out / f"from_{FSL}.nii.gz", sitk.sitkVectorFloat64)
    )
    expected_mm = np.multiply(field.TransformPoint((-20, 60, -30)), [-1, -1, 1])
    np.testing.assert_allclose([float(rows_of("q.csv")[0][axis]) for axis in "xyz"], expected_mm, atol=0.2)
    assert run(f"apply {tmp_path} boxes.nii.gz -o boxes_here.nii --from {FSL} --to scan --labels")[0] == 0
    assert overlap("boxes_here.nii", out / "parcellation_boxes.nii.gz") > 0.99

    old["atlas"] = {"image": "/gone/own_atlas/image.nii.gz"}
    (tmp_path / "result.json").write_text(json.dumps(old))
    status, _, error = run(f"apply {tmp_path} on_t1.nii -o no.nii --to {FSL}")
    assert status == 2 and "has no way to" in error


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("register Doe_T1w.nii --space MNI", f"Choose from {ICBM}"),
        (f"register Doe_T1w.nii --space {FSL} --to Doe_T2w.nii", "--space cannot be used with --to"),
        ("register Doe_T1w.nii --parcellation boxes.nii.gz", "give --space"),
        (f"register Doe_T1w.nii --space {ICBM} --parcellation boxes.nii.gz", f"does not lie in {ICBM}"),
        ("register Doe_T1w.nii --lesions on_t2.nii", "give that by --with"),
        ("register Doe_T1w.nii Doe_T2w.nii --with on_t2.nii", "columns image and with"),
        (f"apply out boxes.nii.gz --from {ICBM} --to scan", f"give --from {FSL}"),
        (f"apply out on_t1.nii --to {ICBM} --like boxes.nii.gz", f"give --to {FSL}"),
        (f"apply out boxes.nii.gz --to {FSL}", f"--from {FSL} --to scan"),
        ("apply out on_t1.nii --to with2", "There is no space 'with2'"),
    ],
)
def test_what_cannot_be_right_gets_one_message(run, folder, words, message):
    status, _, error = run(f"{words} -o refused.nii")
    assert (status, len(error.splitlines())) == (2, 1) and message in error
    assert not (folder / "refused.nii").exists()


def test_a_sequence_of_another_head_asks_for_a_check(shared_data):
    scan, other = (shared_data / f"golghasht/{name}.nii.gz" for name in ("ms3_FLAIR", "ms4_T2w"))
    lesions = shared_data / "golghasht/ms4_lesions.nii.gz"
    quality = clinmorph.register(scan, method="affine", with_=other, lesions=lesions).quality
    assert quality.status == "check" and "another head" in quality.reasons[-2]
    assert "lesions were drawn on it" in quality.reasons[-1]


def test_pybids_finds_each_file_and_nitransforms_applies_the_fields(out, folder):
    layout = pytest.importorskip("bids").BIDSLayout(out / "bids", validate=False, is_derivative=True)
    nitransforms = pytest.importorskip("nitransforms")
    from nitransforms.resampling import apply

    def find(extension=".nii.gz", **entities):
        (file,) = layout.get(subject="out", extension=extension, **entities)
        return file

    assert {file.path for file in layout.get(subject="out")} == {
        str(p) for p in out.glob("bids/sub-*/anat/*")
    }
    assert find(desc="brain", suffix="mask").get_metadata()["Type"] == "Brain"
    assert find(suffix="dseg", segmentation="arterial") and find(".tsv", suffix="regions")
    assert rows_of(find(".tsv", segmentation="boxes").path, "\t")[1] == {"index": "300", "name": "right"}
    for space in TEMPLATES:
        assert find(space=space, label="lesion", suffix="mask") and find(space=space, suffix="T2w")

    def assert_moves(transform, moving, ours):
        """On every third voxel, as the library is slow."""
        reference = nib.load(ours).slicer[::3, ::3, ::3]
        theirs = apply(transform, nib.load(moving), reference, order=1, output_dtype="float32").get_fdata()
        inside = (theirs > 0) & (reference.get_fdata() > 0)
        assert inside.mean() > 0.2 and np.corrcoef(theirs[inside], reference.get_fdata()[inside])[0, 1] > 0.97

    def field(start, end):
        return nitransforms.nonlinear.load(find(suffix="xfm", to=end, **{"from": start}).path, fmt="itk")

    scan, in_space = folder / "Doe_T1w.nii", find(space=FSL, desc="preproc", suffix="T1w").path
    assert_moves(field("T1w", FSL), scan, in_space)
    assert_moves(field(FSL, "T1w"), in_space, scan)
    rigid = nitransforms.linear.load(find(".txt", to="T1w", **{"from": "T2w"}).path, fmt="itk")
    assert_moves(rigid, folder / "Doe_T2w.nii", find(space="T1w", suffix="T2w").path)


def test_the_bids_validator_finds_no_error(out):
    assert phantom.bids_errors(out / "bids") == []


def test_bids_has_templateflows_axis_order_and_the_folder_has_fsls(out):
    ours, plain = (
        nib.load(path)
        for path in (*out.glob(f"bids/*/anat/*{FSL}_desc*T1w.nii.gz"), out / f"scan_in_{FSL}.nii.gz")
    )
    assert (
        np.array_equal(ours.affine, homogeneous(np.eye(3), [-91, -126, -72]))
        and ours.header["sform_code"] == 4
    )
    assert np.array_equal(ours.get_fdata()[::-1], plain.get_fdata())


@pytest.mark.parametrize(
    ("ending", "line"),
    [
        ("itksnap.txt", r'(\d+)(?: \d{1,3}){3} [01] [01] [01] "([^"]+)"'),
        ("slicer.ctbl", r"(\d+) (\S+)(?: \d{1,3}){4}"),
        ("freeview.txt", r"(\d+) (\S+)(?: \d{1,3}){3} 0"),
        ("fsleyes.lut", r"(\d+)(?: [01]\.\d+){3} (.+)"),
    ],
)
def test_each_viewer_has_a_name_for_every_label(out, ending, line):
    for image, label, name in (("labels", 48, "Left hippocampus"), ("parcellation_boxes", 7, ODD_NAME)):
        lines = (out / f"viewers/{image}_{ending}").read_text("utf-8").splitlines()
        names = dict(re.fullmatch(line, text).groups() for text in lines if text[0] != "#")
        assert set(map(int, names)) >= set(np.unique(voxels(out / f"{image}.nii.gz")))
        assert names[str(label)].replace("_", " ") == name


def test_every_label_has_a_freesurfer_id_of_its_own_side(out):
    rows = rows_of(out / "viewers/labels_to_freesurfer.csv")
    for row in rows:
        assert all(
            row["name"].startswith(s) == row["freesurfer_name"].startswith(s) for s in ("Left", "Right")
        )
    theirs = {int(row["id"]): int(row["freesurfer_id"]) for row in rows}
    assert (theirs[48], theirs[51], theirs[101], theirs[1]) == (17, 43, 3, 24)


def test_saving_again_leaves_nothing_of_the_earlier_result(result, out, tmp_path):
    again = shutil.copytree(out, tmp_path / "out")
    (again / "notes.txt").write_text("mine")
    replace(
        result, visit=Visit(result.scan, result.scan, inputs=result.visit.inputs), plan=Plan(result.atlas)
    ).save(again)
    left = {file.name for file in (*again.glob("[!.]*"), *again.glob("bids/[!.]*"))} - {"viewers", "bids"}
    assert left - set(FILES) == {
        "brain_mask.nii.gz",
        "segmentation.nii.gz",
        "regions.csv",
        "notes.txt",
        "dataset_description.json",
    }
    assert not list(again.glob("viewers/parcellation*"))
    rows = rows_of(again / "regions.csv")
    assert {(row["parcellation"], row["lesion_ml"]) for row in rows} == {("atlas", "")}


def test_bids_is_not_written_into_anothers_data_set(run, tmp_path):
    (tmp_path / "dataset_description.json").write_text('{"Name": "raw"}')
    status, _, error = run(f"register Doe_T1w.nii --bids -o {tmp_path}")
    assert status == 2 and "derivatives" in error and len(list(tmp_path.iterdir())) == 1
