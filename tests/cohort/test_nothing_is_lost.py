"""No command loses a file of the user's, and a cohort's outputs agree on its scans."""

import itertools
import json
import os
import random
import shutil
import tarfile
from contextlib import suppress
from pathlib import Path

import pytest

import clinmorph
import clinmorph.atlas.demo_cohort  # before a test replaces a function that it imports
from clinmorph.evaluation import outputs
from tests.cohort.phantom import GRID, IMAGE, LABELS, command, finished, rows, statuses, summary, tree, write
from tests.dicom_files import classic_slices, save

pytestmark = pytest.mark.usefixtures("registered")
EVALUATE = ("evaluate", "out", "-o", "scores")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(outputs, "draw_figures", lambda *arguments: ())


def plant(name, content=b"mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content)


def in_bids(root="out"):
    return {path.name.removeprefix("sub-") for path in Path(root).glob("bids/sub-*")}


@pytest.mark.parametrize(
    ("words", "mine"),
    [
        (command("scans/a.nii"), "out/labels.nii.gz"),
        ([*command("scans/a.nii"), "--bids"], "out/bids/sub-out/anat/sub-out_dseg.json"),
        (command(), "out/summary.csv"),
        (command(), "out/regions.csv"),
        (command(), "out/c/confidence.nii.gz"),
        ([*command(), "--bids"], "out/bids/sub-c/anat/sub-c_dseg.nii.gz"),
    ],
)
def test_a_file_in_the_way_is_refused_before_the_work_until_overwrite(words, mine, run_cli, registered):
    plant(mine)
    plant("out/lesions_in_atlas.nii.gz")
    before = tree("out")
    status, _, errors = run_cli(*words)
    assert status == 2 and mine in errors and "--overwrite" in errors
    assert not registered and tree("out") == before
    assert run_cli(*words, "--overwrite")[0] == 0
    assert Path(mine).read_bytes() != b"mine" == Path("out/lesions_in_atlas.nii.gz").read_bytes()


@pytest.mark.parametrize(
    ("words", "mine"),
    [
        (["demo", "-o", "new"], "new/demo_scan.nii.gz"),
        (["demo", "-o", "new"], "new/report.html"),
        (["demo", "-o", "new", "--cohort", "2"], "new/cohort/head02_labels.nii.gz"),
        (["atlas", "build", "t.csv", "-o", "new"], "new/labels.nii.gz"),
        (["evaluate", "out", "-o", "new"], "new/figures/mean_image.png"),
    ],
)
def test_the_other_commands_refuse_too(words, mine, run_cli, monkeypatch):
    monkeypatch.setattr(
        "clinmorph.atlas.demo_scan.make_demo_scan", lambda _: (clinmorph.io.read_scan("target.nii"), None)
    )
    Path("t.csv").write_text("id,image,labels\n" + "".join(f"{n},scans/{n}.nii,labels.nii\n" for n in "abc"))
    assert run_cli(*command("scans/a.nii"))[0] == 0
    plant(mine)
    status, _, errors = run_cli(*words)
    assert status == 2 and mine in errors and tree("new") == {Path(mine): b"mine"}


def test_python_has_overwrite_too():
    result = clinmorph.register("scans/a.nii", to="target.nii", method="affine")
    plant("out/report.html")
    with pytest.raises(clinmorph.InputError, match=r"report\.html"):
        result.save("out")
    result.save("out", overwrite=True)
    assert Path("out/report.html").read_text() == "report"


def test_not_even_overwrite_replaces_an_input(run_cli):
    plant("out/summary.csv", b"id,image\na,../scans/a.nii\n")
    write("out/a/labels.nii.gz", LABELS)
    Path("t.csv").write_text("id,image,labels\nb,scans/a.nii,out/a/labels.nii.gz\na,scans/a.nii,\n")
    for table in ("out/summary.csv", "t.csv"):
        status, _, errors = run_cli(*command(table), "--overwrite")
        assert status == 2 and "is an input" in errors


def test_results_outlive_a_mistyped_series_and_an_emptied_folder(run_cli, registered):
    for number, name in enumerate("pq"):
        tags = {"SeriesDescription": "FLAIR", "StudyInstanceUID": f"1.{number}"}
        save(Path("dicom", name), classic_slices(IMAGE, GRID, **tags))
    words = [*command("dicom"), "--bids", "--series"]
    assert run_cli(*words, "flair")[0] == 0
    before = tree("out/p") | tree("out/q")
    assert run_cli(*words, "flari")[0] == 1
    assert statuses() == {"p": "failed", "q": "failed"} and not in_bids()
    for file in Path("dicom/q").iterdir():
        file.unlink()
    Path("t.csv").write_text("id,image\np,dicom/p\nq,dicom/q\n")
    assert run_cli(*command("t.csv"), "--series", "flair")[0] == 1
    assert statuses() == {"p": "ok", "q": "failed"} and in_bids() == {"p"}
    assert tree("out/p") | tree("out/q") == before and registered == ["p", "q"]


@pytest.mark.parametrize("in_place", [True, False])
def test_corrected_labels_are_kept_on_resume_and_guarded_from_a_new_result(in_place, run_cli, registered):
    assert run_cli(*command(), "--bids")[0] == 0
    labels, exported = Path("out/b/labels.nii.gz"), Path("out/bids/sub-b/anat/sub-b_dseg.nii.gz")
    if not in_place:
        labels.unlink()
    write(labels, 1 - LABELS)
    corrected = labels.read_bytes()
    os.utime("scans/b.nii", (0, 0))
    for _ in range(2):
        status, _, errors = run_cli(*command(), "--bids")
        assert status == 0 and "b: changed by hand, and kept: labels.nii.gz" in errors
    assert "labels.nii.gz" in summary()["b"]["warnings"] and exported.read_bytes() == corrected
    status, _, errors = run_cli(*command(), "--seed", "1")
    assert status == 2 and "b/labels.nii.gz" in errors
    assert run_cli(*command("scans/a.nii", "scans/c.nii"))[0] == 0
    assert labels.read_bytes() == corrected and registered == ["a", "b", "c"]


def test_a_cohort_among_its_own_scans_resumes_and_takes_no_single_scan(run_cli, registered):
    for _ in range(2):
        status, _, errors = run_cli(*command(output="scans"), "--bids")
        assert status == 0 and "Left out" not in errors
        assert set(rows("scans/summary.csv")) == in_bids("scans") == {"a", "b", "c"}
    for output, words in (("scans", "holds a cohort"), ("scans/a", "belongs to a cohort")):
        status, _, errors = run_cli(*command("scans/b.nii", output=output))
        assert status == 2 and words in errors
    assert registered == ["a", "b", "c"]


def test_summary_tables_bids_and_evaluation_hold_the_same_scans(run_cli):
    assert run_cli(*command(), "--bids")[0] == 0
    Path("scans/b.nii").rename("scans/d.nii")
    status, _, errors = run_cli(*command("scans/a.nii", "scans/b.nii", "scans/d.nii"))
    assert status == 1 and "unlisted in this cohort: c" in errors
    assert statuses() == {"a": "ok", "b": "failed", "d": "ok", "c": "unlisted"}
    assert finished() == ["a", "b", "c", "d"] and summary()["c"]["label_1_ml"] == ""
    assert set(rows("out/regions.csv")) == in_bids() == {"a", "d"}
    assert "unlisted in the summary of out: c" in run_cli(*EVALUATE)[2]
    scored = {
        name: (row["status"], bool(row["correlation"])) for name, row in rows("scores/metrics.csv").items()
    }
    assert scored == {"a": ("ok", True), "b": ("failed", False), "d": ("ok", True)}


def test_no_output_holds_an_inputs_path_and_evaluation_needs_none(run_cli, tmp_path):
    for name in ("target.nii", "labels.nii", "scans/a.nii"):
        plant(f"Doe/{Path(name).name}", Path(name).read_bytes())
    plant("Doe/half.hdr", Path("scans/a.nii").read_bytes()[:348])
    Path("t.csv").write_text("id,image\na,Doe/a.nii\nb,Doe/half.hdr\nc,Doe/gone.nii\n")
    assert (
        run_cli(*command("t.csv"), "--bids", "--to", "Doe/target.nii", "--labels", "Doe/labels.nii")[0] == 1
    )
    shutil.rmtree("Doe")
    Path("truth.csv").write_text("id,image,labels\na,scans/a.nii,labels.nii\n")
    assert run_cli(*EVALUATE, "--truth", "truth.csv")[0] == 0
    assert float(rows("scores/metrics.csv")["a"]["dice"]) == 1
    for content in (tree("out") | tree("scores")).values():
        assert b"Doe" not in content and bytes(tmp_path) not in content


class Killed(BaseException):
    pass


@pytest.mark.parametrize("seed", range(3))
def test_no_sequence_of_commands_edits_and_kills_loses_a_byte(seed, run_cli, monkeypatch):
    rng, mine, marks = random.Random(seed), {}, itertools.count()
    commands = [
        *(command(), command("scans/a.nii", "scans/b.nii"), command("scans/b.nii", "scans/c.nii")),
        *(command("scans/a.nii", output="one"), command("scans/b.nii", output="one")),
    ]
    tempting = ["summary.csv", "regions.csv", "a/labels.nii.gz", "c/lesions_in_atlas.nii.gz", "b/notes.txt"]
    tempting = [
        *(f"out/{name}" for name in tempting),
        "one/labels.nii.gz",
        "out/bids/sub-c/anat/sub-c_dseg.json",
    ]

    def run():
        words = [*rng.choice(commands), *rng.choice([[], ["--bids"], ["--seed", "1"], ["--volume", "3"]])]
        status, _, errors = run_cli(*rng.choice([words] * 5 + [EVALUATE]))
        assert status in (0, 1, 2) and "unexpected" not in errors

    def kill():
        steps, last = itertools.count(), rng.randrange(60)

        def dying(function):
            def step(*arguments, **options):
                if next(steps) >= last:
                    raise Killed
                return function(*arguments, **options)

            return step

        with monkeypatch.context() as patch, suppress(Killed):
            for name in ("replace", "rename"):
                patch.setattr(os, name, dying(getattr(os, name)))
            run()

    def add():
        path = Path(rng.choice(tempting))
        if not path.exists():
            plant(path, mine.setdefault(path, f"planted {next(marks)}".encode()))

    def edit():
        ours = sorted(
            path for path in tree("out") | tree("one") if "/." not in str(path) and path not in mine
        )
        if path := rng.choice([path for path in ours if path.stat().st_nlink == 1] or [None]):
            status, mine[path] = path.stat(), path.read_bytes()[:-1] + b" "
            path.write_bytes(mine[path])
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    def take_away():
        if mine:
            path = rng.choice(sorted(mine))
            del mine[path]
            path.unlink()

    for _ in range(24):
        rng.choice([run, run, run, kill, kill, add, edit, take_away, take_away])()
        assert {path: path.read_bytes() for path in mine} == mine
    while mine:
        take_away()
    assert run_cli(*command(), "--bids")[0] == 0 and set(rows("out/regions.csv")) == in_bids() == {
        "a",
        "b",
        "c",
    }


@pytest.fixture(params=["e8b6c57", "4736690"])
def earlier(request):
    """What that commit wrote, with its dates. Returns the commands that write the same folders today."""
    with tarfile.open(Path(__file__).parents[1] / f"stored/folders_{request.param}.tar.xz") as archive:
        archive.extractall(filter="data")
    options = "--method affine --to pair/target.nii.gz --labels pair/target_labels.nii.gz --bids"
    return {
        "one": f"register pair/scan.nii.gz -o one {options}".split(),
        "cohort": f"register t.csv -o cohort {options}".split(),
        "evaluation": ["evaluate", "cohort", "-o", "evaluation"],
    }


def test_an_earlier_releases_folders_are_out_of_date_and_replaced(earlier, run_cli, registered):
    for words in earlier.values():
        status, _, errors = run_cli(*words)
        assert status == 0, errors
    assert len(registered) == 2 and not list(Path().glob("*/.clinmorph-bids"))
    for manifest in ("one/result.json", "cohort/a/result.json", "evaluation/evaluation.json"):
        assert json.loads(Path(manifest).read_text())["format_version"] == 2
    assert not Path("evaluation/figures").exists()


def test_no_edit_in_an_earlier_releases_folder_is_lost(earlier, run_cli):
    for folder, words in earlier.items():
        for path, content in tree(folder).items():
            is_kept = path.name in ("dataset_description.json", "made_from.json", "thumbnail.jpg")
            if "/." in str(path) or is_kept:
                continue
            status = path.stat()
            path.write_bytes(content[:-1] + b" ")
            assert run_cli(*words)[0] == 2, path
            path.write_bytes(content)
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        # A copy that lost the dates could hide an edit, even if the files were copied in their order.
        for path in sorted(tree(folder), key=os.path.getmtime):
            path.touch()
        status, _, errors = run_cli(*words)
        assert status == 2 and "--overwrite" in errors
