"""Tables, and the cohorts that tables and folders list."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clinmorph import InputError
from clinmorph.io.cohorts import read_cohort, read_cohorts
from clinmorph.io.tables import read_table, write_table
from tests.dicom_files import classic_slices, save

PLAIN = "id,image,lesions,age\n007,scans/é.nii,masks/é.nii,61\n010,scans/b c.nii,,\n"
SAVED_AS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-be"),
    "semicolons": PLAIN.replace(",", ";").encode(),
    "sep line": ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    "old Mac lines": PLAIN.replace("\n", "\r").encode(),
    "header case and spaces": PLAIN.replace("id,image,lesions,age", " ID , Image Path,LESIONS ,Age").encode(),
    "title and empty rows": ("Study; MS,,,\n\n" + PLAIN.replace("\n", ",\n,,,\n\n")).encode(),
    "backslashes": PLAIN.replace("/", "\\").encode(),
    "ids kept as text": PLAIN.replace("007", '="007"').encode(),
    "header repeated": PLAIN.replace("010", "id,image,lesions,age\n010").encode(),
}


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def table(folder, content):
    (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "t.csv"


def ids(path):
    return [case.id for case in read_cohort(path)]


@pytest.mark.parametrize("form", SAVED_AS)
def test_tables_as_spreadsheets_save_them(form, tmp_path):
    first, second = read_cohort(table(tmp_path, SAVED_AS[form]))
    assert (first.id, first.image, first.fields) == ("007", tmp_path / "scans/é.nii", {"age": "61"})
    assert first.files == {"lesions": tmp_path / "masks/é.nii"}
    assert (second.id, second.image, second.files) == ("010", tmp_path / "scans/b c.nii", {})


@pytest.mark.parametrize(("code_page", "name"), [("cp1252", "é€"), ("cp1250", "čř"), ("cp1251", "скан")])
def test_the_code_page_is_the_one_whose_files_exist(code_page, name, tmp_path):
    touch(tmp_path, f"{name}.nii")
    with pytest.warns(UserWarning, match=f"read as {code_page}"):
        (case,) = read_cohort(table(tmp_path, f"id;image\n{name};{name}.nii".encode(code_page)))
    assert case.id == name and case.image.exists()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("id,image\n", "holds no scans"),
        ("id,age\n1,2\n", "no header row with the column image"),
        ("id,image,Image\n1,a,b\n", "two columns named image"),
        ("id,image\n1,a.nii\n2,\n", "line 3: the image is empty"),
        ("id,image\n1,a,b.nii\n", "line 2: the row has 3 cells"),
        ('id,image\n1,"a.nii\n2,b.nii\n', "line 2: a quotation mark"),
        ("id,image\n1,a.nii\n1,b.nii\n", "Duplicate id '1'"),
        ("id,image\nab,a.nii\nAB,b.nii\n", "Duplicate id 'ab' and 'AB'"),
        ("id,image\n../out,a.nii\n", "is a path"),
        ("id,image\n/out,a.nii\n", "is a path"),
        ("id,image\nC:\\out,a.nii\n", "is a path"),
        (f"id,image\n{'x' * 300},a.nii\n", "too long"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_bad_tables_name_the_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_cohort(table(tmp_path, content))


@given(st.lists(st.sampled_from([*"./\\:a \n%", "..", "summary.csv", "index.html"]), min_size=1).map("".join))
def test_no_id_leaves_the_output_folder(tmp_path_factory, text):
    folder = tmp_path_factory.getbasetemp().resolve()
    write_table(folder / "ids.csv", ["id", "image"], [{"id": text, "image": "a.nii"}])
    try:
        (case,) = read_cohort(folder / "ids.csv")
    except InputError:
        return
    assert (folder / case.folder_name).resolve().parent == folder
    assert case.folder_name not in ("summary.csv", "index.html") and not case.folder_name.startswith(".")


def test_formulas_are_written_as_text_and_read_back(tmp_path):
    texts = ["=1+1", "+a", "-2+3", "@x", "'=quoted", "<b>", 'a,"b"', "007", "-1.5", "é"]
    write_table(tmp_path / "t.csv", ["id", "n"], [{"id": text, "n": -2} for text in texts])
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        stored = list(csv.DictReader(file))
    assert [row["id"] for row in stored] == [f"'{text}" for text in texts[:5]] + texts[5:]
    assert {row["n"] for row in stored} == {"-2"}
    assert [row["id"] for row in read_table(tmp_path / "t.csv", ["id"]).rows] == texts


def test_numbers(tmp_path):
    assert read_table(table(tmp_path, "x;y\n1,250;0\n-3;0"), ["x", "y"]).numbers("x") == [1.25, -3]
    assert read_table(table(tmp_path, "x\ty\n1,5\t0\n1e1\t0"), ["x", "y"]).numbers("x") == [1.5, 10]
    for cell in ('"1,250"', "nan", "", "12 mm"):
        with pytest.raises(InputError, match="line 2: x is"):
            read_table(table(tmp_path, f"x,y\n{cell},0"), ["x", "y"]).numbers("x")


def test_a_folder_with_companions(tmp_path):
    touch(tmp_path, "a.NII.GZ", "a_labels.nii", "ms1_FLAIR.nii", "ms1_lesions.nii", "p.hdr", "p.img")
    touch(tmp_path, "notes.txt", "._a.nii", "preview.png", "site/b.nrrd", "out/result.json", "out/x.nii")
    cases = {case.id: case for case in read_cohort(tmp_path)}
    assert list(cases) == ["a", "ms1", "p", "site_b"]
    assert cases["a"].files == {"labels": tmp_path / "a_labels.nii"}
    assert cases["ms1"].files == {"lesions": tmp_path / "ms1_lesions.nii"}


def test_a_mask_of_no_single_scan_is_not_guessed(tmp_path):
    touch(tmp_path, "p_T1.nii", "p_FLAIR.nii", "p_lesions.nii")
    with pytest.warns(UserWarning, match="p_lesions"):
        assert [(case.id, case.files) for case in read_cohort(tmp_path)] == [("p_FLAIR", {}), ("p_T1", {})]


def test_a_folder_with_a_table_is_that_table(tmp_path):
    touch(tmp_path, "a.nii", "b.nii")
    (tmp_path / "cohort.csv").write_text("id,image\n01,b.nii\n")
    assert ids(tmp_path) == ["01"]


def test_bids(tmp_path):
    scans = ["sub-01/anat/sub-01_FLAIR.nii.gz", "sub-02/ses-a/anat/sub-02_ses-a_T2w.nii"]
    touch(tmp_path, *scans, "sub-01/anat/sub-01_FLAIR.json", "sub-01/anat/sub-01_defacemask.nii.gz")
    touch(tmp_path, "sub-01/func/sub-01_bold.nii.gz", "derivatives/x/sub-01/anat/sub-01_T1w.nii.gz")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t40\nsub-02\tn/a\n")
    cases = read_cohort(tmp_path)
    assert [(case.id, case.fields.get("age")) for case in cases] == [
        ("sub-01_FLAIR", "40"),
        ("sub-02_ses-a_T2w", None),
    ]


def test_a_dicom_folder_is_one_scan(oblique_grid, tmp_path):
    slices = classic_slices(np.zeros(oblique_grid.shape), oblique_grid)
    save(tmp_path / "p1", slices)
    save(tmp_path / "p2.v1" / "study" / "series", slices)
    touch(tmp_path, "p1/converted.nii")
    assert ids(tmp_path / "p1") == ["p1"]
    assert ids(tmp_path) == ["p1", "p2.v1"]
    touch(tmp_path, "p3/IM0001")
    with pytest.warns(UserWarning, match=r"No scan was found in .*p3"):
        assert ids(tmp_path) == ["p1", "p2.v1"]


def test_a_folder_a_series_is_one_scan_and_a_folder_a_patient_is_a_cohort(oblique_grid, tmp_path):
    for patient, series in [(1, 1), (1, 2), (2, 1), (2, 2)]:
        slices = classic_slices(np.zeros(oblique_grid.shape), oblique_grid, StudyInstanceUID=f"1.{patient}")
        save(tmp_path / f"p{patient}" / "DICOM" / f"SE{series}", slices[:2])
    touch(tmp_path, "p1/viewer/run.exe")
    assert ids(tmp_path / "p1") == ["p1"]
    assert ids(tmp_path) == ["p1", "p2"]


def test_two_files_of_one_name_are_refused(tmp_path):
    touch(tmp_path, "p1/anat/flair.nii", "p2/anat/flair.nii", "t1.nii")
    paths = [tmp_path / name for name in ("p1/anat/flair.nii", "p2/anat/flair.nii", "t1.nii")]
    with pytest.raises(InputError, match="Duplicate id 'flair'"):
        read_cohorts(paths)
