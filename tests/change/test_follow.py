"""The command and the function, for two scans and for a cohort."""

import json
from pathlib import Path

import nibabel as nib
import pytest

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.cohort.job import Job
from clinmorph.cohort.outcome import Outcome
from clinmorph.cohort.pairs import consecutive
from clinmorph.io import write_image
from clinmorph.io.cohorts import Case
from tests.visit_phantom import rows_of


@pytest.fixture
def scans(tmp_path, monkeypatch):
    """One head twice, on other pixels."""
    monkeypatch.chdir(tmp_path)
    scan = make_demo_scan(load_atlas())[0]
    for name, box in (("Doe_a.nii", (slice(0, None, 2),) * 2), ("Doe_b.nii", (slice(1, -2, 2),) * 2)):
        write_image(name, scan.data[box], scan.grid.cropped((*box, slice(None))))


def pairs(*scans):
    cases = [
        Case(str(n), Path(), fields={"subject": one[0], "session": one[1]}) for n, one in enumerate(scans)
    ]
    outcomes = [Outcome(one[3] if one[3:] else "ok", contrast=one[2]) for one in scans]
    found = consecutive(
        [(Job(case, Path(), None), outcome) for case, outcome in zip(cases, outcomes, strict=True)]
    )
    return [(int(first.case.id), int(second.case.id), bool(doubts)) for first, second, doubts in found]


@pytest.mark.parametrize(
    "sessions",
    [
        "ses-2 ses-10",
        "pre post",
        "BL m06 m12",
        "2019-12-01 2020-01-15",
        "baseline followup",
        "0.5 1 1.25 1.5",
    ],
)
def test_sessions_are_put_in_the_order_of_time(sessions):
    listed = sessions.split()[::-1]
    assert pairs(*(("p", name, "T1w") for name in listed)) == [
        (n, n - 1, False) for n in range(len(listed) - 1, 0, -1)
    ]


@pytest.mark.parametrize("sessions", ["spring autumn", "02/03/2020 01/03/2021", "week8 month6"])
def test_an_order_that_names_do_not_tell_is_the_cohorts_and_is_doubted(sessions):
    assert pairs(*(("p", name, "T1w") for name in sessions.split())) == [(0, 1, True)]


def test_a_pair_has_one_subject_and_contrast_and_the_best_of_repeats():
    scans = [
        ("p", "1", "FLAIR", "check"),
        ("p", "1", "FLAIR"),
        ("p", "2", "T1w"),
        ("q", "2", "FLAIR"),
        ("p", "3", "FLAIR"),
    ]
    assert pairs(*scans) == [(1, 4, False)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["Doe_a.nii"], "needs two scans"),
        (["."], "No subject of the cohort has two sessions"),
        (["Doe_a.nii", "."], "is not one scan"),
        (["Doe_a.nii", "absent.nii"], "absent.nii does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_no_folder(scans, run_cli, arguments, words):
    status, _, error = run_cli("follow", *arguments, "-o", "out")
    assert status == 2 and words in error and error.count("\n") == 1 and not Path("out").exists()


@pytest.mark.parametrize("name", ["report.html", "second/labels.nii.gz"])
def test_a_users_file_is_not_replaced(scans, run_cli, name):
    Path("out/second").mkdir(parents=True)
    Path("out", name).write_text("mine")
    status, _, error = run_cli("follow", "Doe_a.nii", "Doe_b.nii", "-o", "out")
    assert status == 2 and "would be lost" in error and Path("out", name).read_text() == "mine"


@pytest.mark.slow
def test_two_scans(scans, run_cli):
    status, said, _ = run_cli("follow", "Doe_a.nii", "Doe_b.nii", "-o", "out")
    stored = json.loads(Path("out/change.json").read_text())
    assert status == 0 and f"Quality: {stored['quality']['status']}" in said
    assert (
        stored["format_version"] == 1
        and abs(stored["brain_percent"]) < 0.5
        and stored["new_wmh_count"] is None
    )
    for image in (nib.load("out/difference.nii.gz"), clinmorph.load("out/second").image("labels")):
        assert image.shape == nib.load("Doe_b.nii").shape
        assert (image.affine == nib.load("Doe_b.nii").affine).all()
    assert "Doe_" not in Path("out/report.html").read_text() + json.dumps(stored)


@pytest.mark.slow
def test_a_cohort_resumes_and_leaves_out_a_rejected_scan(scans, run_cli):
    Path("visits.csv").write_text("subject,session,image\n<p>,m12,Doe_b.nii\n<p>,m6,Doe_a.nii\n")
    (row,) = clinmorph.follow("visits.csv", output="out").changes
    assert (row["first_session"], row["second_session"]) == ("m6", "m12") and abs(row["brain_percent"]) < 0.5
    assert 'href="./%3Cp%3E_m12/change/report.html">&lt;p&gt;</a>' in Path("out/index.html").read_text()
    table = rows_of("out/changes.csv")
    status, _, said = run_cli("follow", "visits.csv", "-o", "out")
    assert status == 0 and "Comparing 0 of 1 pairs" in said and rows_of("out/changes.csv") == table
    Path("out/review.csv").write_text("id,verdict\n<p>_m6,reject\n")
    status, _, said = run_cli("follow", "visits.csv", "-o", "out")
    assert status == 1 and "Pairs: none" in said and rows_of("out/changes.csv") == []
