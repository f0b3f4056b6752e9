"""Tables, and the cohorts that tables and folders list."""

import csv
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clinmorph import InputError
from clinmorph.geometry import Grid
from clinmorph.io import write_image
from clinmorph.io.cohorts import list_cohorts, read_cohort, read_cohorts
from clinmorph.io.ownership import Output
from clinmorph.io.tables import read_table, write_table
from tests.dicom_files import classic_slices, save, save_zipped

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


def test_a_long_table_is_not_held_in_memory(tmp_path):
    tracemalloc.start()
    write_table(tmp_path / "t.csv", ["id"], ({"id": "é" * 1000} for _ in range(2000)))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < (tmp_path / "t.csv").stat().st_size / 4


def test_numbers(tmp_path):
    assert read_table(table(tmp_path, "x;y\n1,250;0\n-3;0"), ["x", "y"]).numbers("x") == [1.25, -3]
    assert read_table(table(tmp_path, "x\ty\n1,5\t0\n1e1\t0"), ["x", "y"]).numbers("x") == [1.5, 10]
    for cell in ('"1,250"', "nan", "", "12 mm"):
        with pytest.raises(InputError, match="line 2: x is"):
            read_table(table(tmp_path, f"x,y\n{cell},0"), ["x", "y"]).numbers("x")


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_folder_with_companions(tmp_path):
    touch(tmp_path, "a.NII.GZ", "a_labels.nii", "ms1_FLAIR.nii", "ms1_lesions.nii", "p.hdr", "p.img")
    touch(tmp_path, "notes.txt", "._a.nii", "preview.png", "site/b.nrrd")
    cases = {case.id: case for case in read_cohort(tmp_path)}
    assert list(cases) == ["a", "ms1", "p", "site_b"]
    assert cases["a"].files == {"labels": tmp_path / "a_labels.nii"}
    assert cases["ms1"].files == {"lesions": tmp_path / "ms1_lesions.nii"}


@pytest.mark.parametrize(
    ("scan", "mask"),
    [
        ("a_flair.nii", "a_lesion.nii.gz"),
        ("a_FLAIR.nii", "a_lesions.voi"),
        ("a.nii", "a.voi"),
        ("a_flair.nii", "a_flair-Lesion_Mask.nrrd"),
        ("ax_flair.nii", "lesion.nii"),
    ],
)
def test_a_lesion_mask_is_known_as_people_name_it(scan, mask, tmp_path):
    touch(tmp_path, f"p/{scan}", f"p/{mask}", "whole-brain.nii")
    (_, case), omissions = list_cohorts([tmp_path])
    assert (case.image.name, case.files, omissions) == (scan, {"lesions": tmp_path / "p" / mask}, [])


def test_a_column_of_paths_is_used_or_named(tmp_path):
    touch(tmp_path, "dicom/t1/IM1")
    header = "id,image_path,Lesion Path,brain_mask_file,mask,t1,lesion_file,label,seen,orientation\n"
    with pytest.warns(UserWarning) as caught:
        first, second = read_cohort(
            table(
                tmp_path,
                header + "a,a.nii,l.nii,b.nii,m.nii,dicom/t1,k.nii,MS,1/2/20,las\nb,b.nii,,,,,,,,axial",
            )
        )
    assert first.files == {"lesions": tmp_path / "l.nii", "brain": tmp_path / "b.nii"}
    assert [str(one.message).split("column ")[1].split()[0] for one in caught] == [
        "mask",
        "t1",
        "lesion_file",
    ]
    assert (first.reader_options(), second.reader_options()) == ({"orientation": "las"}, {})


def test_only_our_own_results_are_passed_over_and_a_scan_among_them_is_named(tmp_path):
    touch(tmp_path, "a.nii", "c/c.nii", "d/d.nii", "sub-2/anat/sub-2.nii")
    (tmp_path / "c/result.json").write_text('{"made by": "another program"}')
    for folder, kind, name in [
        ("a", "result", "labels.nii.gz"),
        ("d", "result", "scan_in_atlas.nii.gz"),
        ("", "cohort", "lesion_frequency_in_atlas.nii.gz"),
        ("", "bids/a", "sub-1/anat/sub-1_space-x_T1w.nii.gz"),
        ("", "bids/b", "sub-2/anat/sub-2_space-x_T1w.nii.gz"),
    ]:
        with Output(tmp_path / folder, kind).file(name) as partial:
            partial.touch()
    cases, omissions = list_cohorts([tmp_path])
    assert [case.id for case in cases] == ["a", "c_c", "sub-2_anat_sub-2"]
    assert [one.id for one in omissions] == ["d"]


def test_a_mask_of_no_single_scan_is_not_guessed(tmp_path):
    touch(tmp_path, "p_T1.nii", "p_FLAIR.nii", "p_lesions.nii")
    with pytest.warns(UserWarning, match="p_lesions"):
        assert [(case.id, case.files) for case in read_cohort(tmp_path)] == [("p_FLAIR", {}), ("p_T1", {})]


def test_a_folder_with_a_table_is_that_table(tmp_path):
    touch(tmp_path, "a.nii", "b.nii")
    (tmp_path / "cohort.csv").write_text("id,image\n01,b.nii\n")
    assert ids(tmp_path) == ["01"]


@pytest.mark.filterwarnings("ignore:Left out")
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


@pytest.mark.parametrize("nothing", ["NA", "n/a", "nan", "NaN", "NULL", "<NA>", "#N/A"])
def test_a_missing_value_is_empty_in_every_optional_column(nothing, tmp_path):
    content = "id,image,series,volume,split,lesions\nNA,a.nii" + f",{nothing}" * 4
    (case,) = read_cohort(table(tmp_path, content))
    assert (case.id, case.reader_options(), case.fields, case.files) == ("NA", {}, {}, {})


@pytest.mark.parametrize(
    "content",
    [
        ",id,image,series,volume\n0,a,a.nii,3.0,0.0\n",  # pandas
        '"";"id";"image";"series";"volume"\n"1";"a";"a.nii";3,0;0\n',  # write.csv2
        '"id"\t"image"\t"series"\t"volume"\n"1"\t"a"\t"a.nii"\t3\t0\n',  # write.table, with row names
        '"id" "image" "series" "volume"\n"1" "a" "a.nii" 3 0\n',
    ],
)
def test_tables_as_r_and_pandas_save_them(content, tmp_path):
    (case,) = read_cohort(table(tmp_path, content))
    assert (case.id, case.image.name, case.reader_options()) == ("a", "a.nii", {"series": "3", "volume": 0})


def omitted(path):
    return {omission.id for omission in list_cohorts([path])[1]}


def test_a_folder_names_all_that_gives_no_scan(oblique_grid, rng, tmp_path):
    slices = classic_slices(rng.integers(0, 99, oblique_grid.shape), oblique_grid)
    for name in ("p1.zip", "site/p2.zip", "a.zip"):
        save_zipped(tmp_path / name, slices)
    touch(tmp_path, "a.nii", "b.tar.gz", "c.mnc", "shot.png", "broken.zip", "notes.txt", "site/p3/readme")
    touch(tmp_path, "a_seg.nii", "a_lesion.roi")
    with pytest.warns(UserWarning) as caught:
        assert ids(tmp_path) == ["a", "p1", "site_p2"]
    left_out = {"a.zip", "b.tar.gz", "c.mnc", "shot.png", "site/p3", "a_seg.nii", "a_lesion.roi"}
    assert omitted(tmp_path) == left_out and len(caught) == len(left_out) + 1
    assert "broken.zip is empty" in str(caught[-1].message)


@pytest.mark.parametrize("archive", ["p2.zip", "p2/export.zip"])
def test_one_unpacked_patient_does_not_hide_the_zipped(archive, oblique_grid, rng, tmp_path):
    slices = classic_slices(rng.integers(0, 99, oblique_grid.shape), oblique_grid)
    save(tmp_path / "p1", slices)
    save_zipped(tmp_path / archive, slices)
    assert {case.image for case in read_cohort(tmp_path)} == {tmp_path / "p1", tmp_path / archive}


def test_bids_uses_what_it_can_and_names_the_rest(oblique_grid, rng, tmp_path):
    image = rng.random(oblique_grid.shape)
    for name in ("01_T1w", "01_label-lesion_roi", "02_UNIT1", "03_flair", "04_T1map"):
        write_image(tmp_path / f"sub-{name[:2]}/anat/sub-{name}.nii.gz", image, oblique_grid)
    elsewhere = Grid.centred(image.shape, 2)
    write_image(tmp_path / "sub-01/anat/sub-01_T2w.nii.gz", image, elsewhere)
    write_image(tmp_path / "sub-03/anat/sub-03_desc-lesion_mask.nii.gz", image, elsewhere)
    touch(tmp_path, "sub-05/ses-b/dwi/sub-05_ses-b_dwi.nii")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-02\t40\nsub-06\t50\n")
    cases = {case.id: case for case in list_cohorts([tmp_path])[0]}
    assert list(cases) == ["sub-01_T1w", "sub-01_T2w", "sub-02_UNIT1", "sub-03_flair"]
    assert [name for name, case in cases.items() if case.files] == ["sub-01_T1w"]
    assert cases["sub-02_UNIT1"].fields["age"] == "40"
    assert {name.rpartition("/")[2] for name in omitted(tmp_path)} == {
        *("sub-03_desc-lesion_mask.nii.gz", "sub-04_T1map.nii.gz", "sub-04", "ses-b", "sub-06")
    }


def test_a_case_reads_its_files_with_checks_and_choices(rng, tmp_path):
    voxels = rng.integers(0, 2, (6, 7, 5, 2)).astype(np.uint8)
    nib.save(nib.AnalyzeImage(voxels[..., 0], None), tmp_path / "a.hdr")
    nib.save(nib.AnalyzeImage(voxels, None), tmp_path / "raters.hdr")
    header = "image,lesions,lesions_volume_choice,lesions_volume,brain,orientation\n"
    (case,) = read_cohort(table(tmp_path, f"{header}a.hdr,raters.hdr,1.0,12.5,raters.hdr,RAS"))
    scan = case.read_scan()
    assert nib.aff2axcodes(scan.grid.affine) == ("R", "A", "S")
    np.testing.assert_array_equal(case.read_mask("lesions", scan), voxels[..., 1])
    assert case.read_mask("confidence", scan) is None
    with pytest.raises(InputError, match="column brain_volume_choice: 0 or 1"):
        case.read_mask("brain", scan)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("Subject,Visit,image\n7,1,a.nii\n7,2,b.nii", [("7_1", "7", "1"), ("7_2", "7", "2")]),
        ("participant_id,session,image\n7,1,a.nii\n8,,b.nii", [("7", "7", "1"), ("8", "8", None)]),
        ("id,subject_id,image\nx,7,a.nii\ny,7,b.nii", [("x", "7", None), ("y", "7", None)]),
        ("id,patient_id,image\nx,MRN1,a.nii", [("x", "x", None)]),
        ("image\nsub-01_ses-pre_FLAIR.nii", [("sub-01_ses-pre_FLAIR", "sub-01", "ses-pre")]),
    ],
)
def test_a_case_knows_its_subject_and_session(tmp_path, table, expected):
    (tmp_path / "cohort.csv").write_text(table)
    assert [(c.id, c.subject, c.session) for c in read_cohort(tmp_path / "cohort.csv")] == expected
