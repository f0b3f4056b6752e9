"""review.csv, and the order in which results are offered for review."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import clinmorph
from clinmorph.cohort.outcome import Outcome
from clinmorph.cohort.ranking import plots_of, worst_first
from clinmorph.runtime.parallel import thread_count
from tests.cohort.phantom import IMAGE, LABEL_ML, command, rows, summary, write

REVIEW = Path("out/review.csv")


def verdicts():
    return {name: row["verdict"] for name, row in summary().items()}


def code_of(name):
    return re.search(rf'data-id="{name}"[^>]*data-code="(\w+)"', Path("out/index.html").read_text("utf-8"))[1]


@pytest.mark.parametrize("is_typed", [False, True])
def test_a_rejected_scan_leaves_the_study_until_its_result_changes(is_typed, run_cli, registered):
    run_cli(*command(), "--bids")
    saved = f"id,verdict,note,result\na,accept,,{code_of('a')}\nb,reject,moved,{code_of('b')}\n"
    REVIEW.write_text(text := "ID;Verdict\na;Accepted\nb;REJECT\nc;NA\n" if is_typed else saved)
    status, printed, _ = run_cli(*command())
    assert status == 0 and "1 rejected" in printed and registered == ["a", "b", "c"]
    assert verdicts() == {"a": "accept", "b": "reject", "c": ""} and summary()["b"]["label_1_ml"] == ""
    assert set(rows("out/regions.csv")) == set(clinmorph.load("out")) == {"a", "c"}
    assert {path.name for path in Path("out/bids").glob("sub-*")} == {"sub-a", "sub-c"}

    shutil.rmtree("out/a")  # the same result again keeps its verdict
    write("scans/b.nii", IMAGE, 1.1)
    run_cli(*command(), "--overwrite")
    assert "lapsed, as their results changed: b" in run_cli(*command())[2]
    assert verdicts() == {"a": "accept", "b": "", "c": ""} and "lapsed" in summary()["b"]["warnings"]
    assert set(rows("out/regions.csv")) == {"a", "b", "c"} and REVIEW.read_text() == text


def test_a_verdict_outlives_a_spreadsheet_and_a_stranger_is_named(run_cli, registered):
    Path("t.csv").write_text("id,subject,session,image\n007,p1,pre,scans/a.nii\n")
    run_cli(*command("t.csv"))
    REVIEW.write_text(f"id,verdict,note,result\n7,reject,,{code_of('007')}\n8,reject,,\n")
    assert "not in this cohort: 8" in run_cli(*command("t.csv"))[2]
    assert list(summary()["007"].values())[:6] == ["007", "p1", "pre", "", "ok", "reject"]


@pytest.mark.parametrize(("cells", "cause"), [("a,maybe", "line 2"), ("a,accept\na,reject", "two verdicts")])
def test_an_unclear_verdict_is_refused_before_the_work(cells, cause, run_cli, registered):
    REVIEW.parent.mkdir()
    REVIEW.write_text(f"id,verdict\n{cells}\n")
    status, _, errors = run_cli(*command())
    assert status == 2 and cause in errors and not registered


def test_python_runs_a_cohort_and_opens_it(registered):
    Path("scans/empty.nii").touch()
    before = thread_count()
    options = {"method": "affine", "to": "target.nii", "labels": "labels.nii", "threads": before + 1}
    cohort = clinmorph.register_cohort("scans", "out", **options)
    assert list(cohort) == ["a", "b", "c"] and "3 ok, 1 failed" in repr(cohort) and thread_count() == before
    assert cohort["a"].volumes_ml[1] == cohort.summary[0]["label_1_ml"] == pytest.approx(LABEL_ML)
    assert clinmorph.load("out").summary == cohort.summary


def test_a_poor_t1_comes_before_the_usual_flairs(rng):
    def outcome(contrast, fit, brain_ml=1200):
        volumes_ml = {"brain_ml": brain_ml + rng.uniform(-80, 80)}
        return Outcome("ok", has_result=True, fit=fit, contrast=contrast, volumes_ml=volumes_ml)

    outcomes = {f"flair{n}": outcome("FLAIR", fit) for n, fit in enumerate(np.linspace(0.35, 0.45, 30))}
    outcomes |= {f"t1{n}": outcome("T1w", fit, 1600) for n, fit in enumerate(np.linspace(0.7, 0.8, 10))}
    outcomes |= {"poor": outcome("T1w", 0.5, 1600), "huge": outcome("FLAIR", 0.4, 1600)}
    (plot,) = plots_of(outcomes)
    outliers = {dot.id: plot.name for dots in plot.rows.values() for dot in dots if dot.is_outlier}
    order = worst_first(outcomes, outliers)
    assert order[:2] == ["huge", "poor"] and order.index("t10") < order.index("flair15")
