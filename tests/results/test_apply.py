"""`clinmorph apply`, on a result that is known to shift everything by SHIFT_MM."""

import json
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.grid import homogeneous
from clinmorph.io import write_image
from clinmorph.io.transforms import write_field
from clinmorph.results.apply import move_points
from tests.dicom_files import classic_slices, save_zipped

SCAN, ATLAS = Grid.centred((20, 22, 10), (4, 4, 8)), Grid.centred((30, 32, 28), 5)
SHIFT_MM = [1, 2, 4]
RAMP = (100 + SCAN.points_mm() @ [1, 0, 0.5]).astype(np.int16)
MASK = (RAMP > 100).astype(np.uint8)


@pytest.fixture
def apply(tmp_path, run_cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shift = Mapping.from_affine(homogeneous(np.eye(3), SHIFT_MM))
    write_field("out/to_scan.nii.gz", shift, SCAN)
    write_field("out/to_atlas.nii.gz", shift.inverse(), ATLAS)
    for name, grid in (("atlas_in_scan", SCAN), ("scan_in_atlas", ATLAS)):
        write_image(f"out/{name}.nii.gz", np.zeros(grid.shape, np.uint8), grid)
    (tmp_path / "out/result.json").write_text('{"format_version": 1, "atlas": {"image": null}}')

    def run(source, output, *options, to="atlas"):
        status, _, error = run_cli("apply", "out", source, "-o", output, "--to", to, *options)
        assert (tmp_path / output).exists() == (status == 0)
        return status, error

    return run


def shifted(grid, mm):
    return Grid(grid.shape, homogeneous(np.eye(3), [mm, 0, 0]) @ grid.affine)


def assert_is_ramp(moved, gains):
    inner = np.s_[11:19, 11:19, 10:18]
    expected = 100 + (ATLAS.points_mm() - SHIFT_MM) @ [1, 0, 0.5]
    np.testing.assert_allclose(moved[inner], np.multiply.outer(expected[inner], gains), atol=0.01)


@pytest.mark.parametrize("output", ["m.nii", "m.nii.gz"])
def test_every_volume_is_moved_unless_one_is_chosen(output, apply):
    image = nib.Nifti1Image(np.multiply.outer(RAMP, [1, 2, 3]).astype(np.int16), SCAN.affine)
    image.header["pixdim"][4], image.header["descrip"] = 2.5, "SECRET"
    nib.save(image, "dwi.nii.gz")
    assert apply("dwi.nii.gz", output) == (0, "")
    moved = nib.load(output)
    assert_is_ramp(moved.get_fdata(), [1, 2, 3])
    assert (moved.header.get_zooms(), moved.header["descrip"]) == ((5, 5, 5, 2.5), b"")
    assert apply("dwi.nii.gz", output, "--volume", 1) == (0, "")
    assert_is_ramp(nib.load(output).get_fdata(), 2)


def test_a_zipped_series_is_chosen_and_its_warnings_are_shown(apply, tmp_path):
    slices = classic_slices(RAMP, SCAN, 3) + classic_slices(2 * RAMP, SCAN, 4)
    save_zipped(tmp_path / "study.zip", slices[:14] + slices[15:])
    assert "--series 4" in apply("study.zip", "m.nii")[1]
    assert "Warning: study.zip: 1 of 10 slices is missing" in apply("study.zip", "m.nii", "--series", 4)[1]
    assert_is_ramp(nib.load("m.nii").get_fdata(), 2)


@pytest.mark.parametrize(
    "image",
    [
        nib.Nifti1Image(MASK, np.eye(4)),
        nib.Nifti1Image(MASK * 255, shifted(SCAN, 3).affine),
        nib.Nifti1Image(MASK.T, None),
        nib.Nifti1Image(RAMP, None),
        nib.Nifti1Image(RAMP, shifted(SCAN, 30).affine),
    ],
)
def test_the_scans_shape_in_another_place_is_refused(image, apply):
    nib.save(image, "lost.nii")
    status, error = apply("lost.nii", "m.nii")
    assert (
        status == 2
        and ("has the shape of the scan" if image.affine is not None else "--orientation") in error
    )
    assert apply("lost.nii", "m.nii", "--trust-header")[0] == 0


def test_another_sequence_with_the_scans_matrix_gets_a_warning(apply):
    write_image("t2.nii", RAMP + 3, shifted(SCAN, 3))
    assert "3.00 mm apart" in apply("t2.nii", "m.nii")[1]
    assert_is_ramp(nib.load("m.nii").get_fdata(), 1)


@pytest.mark.parametrize(("grid", "to"), [(SCAN, "scan"), (SCAN.with_spacing(2), "scan"), (ATLAS, "atlas")])
def test_what_is_at_its_destination_already_is_refused(grid, to, apply):
    write_image("there.nii", np.ones(grid.shape, np.uint8), grid)
    status, error = apply("there.nii", "m.nii", "--labels", to=to)
    assert status == 2 and f"on the {to}'s grid already" in error


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_label_map_keeps_its_ids_unless_told_otherwise(dtype, apply, rng):
    ids = np.kron(rng.permutation(999)[:70].reshape(5, 7, 2), np.ones((4, 3, 5))).astype(dtype)
    write_image("ids.nii", np.pad(ids, [(0, 0), (0, 1), (0, 0)]), SCAN)
    assert apply("ids.nii", "kept.nii") == apply("ids.nii", "blended.nii", "--no-labels") == (0, "")
    assert {*np.unique(nib.load("kept.nii").dataobj)} == {0, *np.unique(ids)}
    assert len(np.unique(nib.load("blended.nii").dataobj)) > 200


def test_an_image_without_orientation_lies_on_the_scan_as_the_user_says(apply):
    image = nib.Nifti1Image(RAMP[::-1].transpose(2, 0, 1), None)
    image.header.set_zooms((8, 4, 4))
    nib.save(image, "bare.nii")
    assert apply("bare.nii", "m.nii", "--orientation", "SLA") == (0, "")
    assert_is_ramp(nib.load("m.nii").get_fdata(), 1)
    nib.save(nib.Nifti1Image(image.dataobj[1:], None), "other.nii")
    assert "does not say where it lies" in apply("other.nii", "n.nii", "--orientation", "SLA")[1]


def test_a_grid_that_two_sequences_share_needs_from(apply, tmp_path):
    sequence = {
        "shape": SCAN.shape,
        "affine": SCAN.affine.tolist(),
        "affine_to_scan": homogeneous(np.eye(3), [3, 0, 0]).tolist(),
    }
    (tmp_path / "out/result.json").write_text(
        json.dumps({"format_version": 1, "atlas": {"image": None}, "sequences": {"with1": sequence}})
    )
    write_image("t2.nii", RAMP + 3, SCAN)
    assert "--from scan or --from with1" in apply("t2.nii", "m.nii")[1]
    assert apply("t2.nii", "m.nii", "--from", "with1") == (0, "")
    assert_is_ramp(nib.load("m.nii").get_fdata(), 1)


def test_an_output_replaces_a_file_but_never_its_input(apply, run_cli, tmp_path):
    for name in ("p.csv", "q.csv"):
        (tmp_path / name).write_text("x,y,z\n0,0,0\n")
    assert apply("p.csv", "q.csv")[0] == 0 and "1.0,2.0,4.0" in (tmp_path / "q.csv").read_text()
    assert "is an input" in run_cli("apply", "out", "p.csv", "-o", "p.csv", "--to", "atlas")[2]


def test_running_out_of_memory_is_one_message(apply, monkeypatch):
    write_image("a.nii", RAMP, SCAN)
    monkeypatch.setattr("clinmorph.results.apply.resample", lambda *_: np.empty(2**58))
    status, error = apply("a.nii", "m.nii")
    assert status == 1 and error.startswith("clinmorph: Out of memory")


FCSV = "# Markups fiducial file version = 4.11\n# CoordinateSystem = {}\n# columns = id,x,y,z,label\n"
NEW_FCSV = FCSV.replace("label", "ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID")


@pytest.mark.parametrize(
    ("source", "content", "output", "expected"),
    [
        ("p.csv", ",x,y,z\nE1,10,5,1\n", "q.csv", ",x,y,z\nE1,11.0,7.0,5.0\n"),
        ("p.csv", '"x","y","z"\n"E1",10,5,1\n', "q.csv", ",x,y,z\nE1,11.0,7.0,5.0\n"),
        ("p.tsv", "x\ty\tz\tpole\n10\t5\t1\t+\n", "q.tsv", "x\ty\tz\tpole\n11.0\t7.0\t5.0\t+\n"),
        ("p.csv", "n,x,y,z\nE,NA,NA,NA\nF,0,0,0\n", "q.tsv", "n\tx\ty\tz\nE\tNA\tNA\tNA\nF\t1.0\t2.0\t4.0\n"),
        ("p.csv", "n,x,y,z\nF,0,0,0\nTotal,3,4,5\n", "q.csv", "n,x,y,z\nF,1.0,2.0,4.0\nTotal,3,4,5\n"),
        ("p.csv", "n,x,y,z,cut\nF1,0,0,0,total\n", "q.csv", "n,x,y,z,cut\nF1,1.0,2.0,4.0,total\n"),
        ("p.txt", "Peak n\tZ\tx\ty\tz\n1\t4.2\t0\t0\t0\n", "q.csv", "Peak n,Z,x,y,z\n1,4.2,1.0,2.0,4.0\n"),
        ("p.csv", "X (mm);Y (mm);Z (mm)\n0,5;0;0\n", "q.csv", "X (mm),Y (mm),Z (mm)\n1.5,2.0,4.0\n"),
        ("p.csv", "z_lps,x_lps,y_lps\n0,0,0\n", "q.csv", "z_lps,x_lps,y_lps\n4.0,-1.0,-2.0\n"),
        (
            "p.csv",
            "x vox,y vox,z vox,x,y,z\n7,7,7,0,0,0\n",
            "q.csv",
            "x vox,y vox,z vox,x,y,z\n7,7,7,1.0,2.0,4.0\n",
        ),
        ("p.csv", "label,l,p,s\nF,10,5,1\n", "q.csv", "label,l,p,s\nF,9.0,3.0,5.0\n"),
        (
            "p.fcsv",
            FCSV.format("LPS") + '1,10,5,1,"a,b",2\n',
            "q.fcsv",
            FCSV.format("LPS") + '1,9.0,3.0,5.0,"a,b",2\n',
        ),
        ("p.fcsv", FCSV.format(0) + "1,10,5,1,a\n", "q.fcsv", FCSV.format(0) + "1,11.0,7.0,5.0,a\n"),
        ("p.fcsv", FCSV.format(1) + "1,10,5,1,a\n", "q.csv", "id,x,y,z,label\n1,-9.0,-3.0,5.0,a\n"),
        (
            "p.csv",
            "x,y,z,kind,name\n10,5,1,deep,E\n",
            "q.fcsv",
            NEW_FCSV.format("RAS") + "1,11.0,7.0,5.0,0,0,0,1,1,1,0,E,kind=deep,\n",
        ),
    ],
)
def test_points_keep_their_columns(source, content, output, expected, apply, tmp_path):
    (tmp_path / source).write_text(content)
    assert apply(source, output)[0] == 0
    assert (tmp_path / output).read_text() == expected


def test_slicers_json_keeps_all_but_its_positions(apply, tmp_path):
    def markups(position):
        points = [{"label": "F", "position": position, "locked": True}]
        return {"markups": [{"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": points}]}

    (tmp_path / "p.mrk.json").write_text(json.dumps(markups([10, 5, 1])))
    assert apply("p.mrk.json", "q.mrk.json")[0] == 0
    assert json.loads((tmp_path / "q.mrk.json").read_text()) == markups([9, 3, 5])


@pytest.mark.parametrize(
    ("source", "content", "message"),
    [
        ("p.csv", "x,y,z,t\n1,2,3,0\n", "--lps for those of ANTs and ITK, or --ras"),
        ("p.csv", "x (vox),y (vox),z (vox)\n1,2,3\n", "must be in world millimetres"),
        ("p.csv", "x [cm],y [cm],z [cm]\n1,2,3\n", "must be in world millimetres"),
        ("p.csv", "tip x,tip y,tip z,end x,end y,end z\n1,2,3,4,5,6\n", "several sets of coordinates"),
        ("p.csv", 'x,y,z,n\n1,2,3,"a\n4,5,6,b\n', "line 2: a quotation mark"),
        ("p.csv", "x,y,z\n1,2,3\n1,2,3000\n", "line 3: the point lies outside"),
        ("p.mrk.json", "[" * 100_000, "nested over 32 deep"),
    ],
    ids=range(7),
)
def test_doubtful_points_are_refused(source, content, message, apply, tmp_path):
    (tmp_path / source).write_text(content)
    status, error = apply(source, "q.csv")
    assert status == 2 and message in error


@pytest.mark.parametrize(("flag", "row"), [("--lps", "-1.0,-2.0,4.0,0"), ("--ras", "1.0,2.0,4.0,0")])
def test_ants_points_move_once_their_system_is_given(flag, row, apply, tmp_path):
    (tmp_path / "p.csv").write_text("x,y,z,t\n0,0,0,0\n")
    assert apply("p.csv", "q.csv", flag)[0] == 0
    assert (tmp_path / "q.csv").read_text().split() == ["x,y,z,t", row]


def test_a_long_table_is_not_held_as_rows(apply, tmp_path, monkeypatch):
    monkeypatch.setattr("clinmorph.io.points._ROWS_A_PART", 100)
    peaks_bytes = []
    for count in (1, 1000, 6000):
        (tmp_path / "p.csv").write_text("x,y,z\n" + "1.5,2.5,3.5\n" * count)
        tracemalloc.start()
        move_points(tmp_path / "out", tmp_path / "p.csv", tmp_path / "q.csv", "atlas")
        peaks_bytes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (tmp_path / "q.csv").read_text().split()[1:] == ["2.5,4.5,7.5"] * 6000
    assert peaks_bytes[2] - peaks_bytes[1] < 5000 * 150
