"""Cohort runs on small phantoms, whose true volumes are known."""

import csv
import errno
import io
import itertools
import json
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from clinmorph import pipeline
from clinmorph.cohort.folder import claimed
from clinmorph.cohort.records import RECORD
from clinmorph.cohort.settings import check_settings, load_once
from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.results.folder import FILES
from tests.dicom_files import PATIENT, classic_slices, save, save_zipped

GRID = Grid.centred((28, 32, 24), 5.0)
SCALES = {"a": 1.0, "b": 1.05, "c": 0.95}
ALWAYS_WRITTEN = set(FILES) - {"lesions_in_atlas.nii.gz"}

# Run before the command line or a worker: the process is killed while it writes its Nth field.
KILL_WHILE_WRITING = """
import itertools, os, signal
from clinmorph.results import registration
def write_field(*arguments, calls=itertools.count(1), write=registration.write_field):
    if next(calls) == {}:
        os.kill(os.getpid(), signal.SIGKILL)
    write(*arguments)
registration.write_field = write_field
"""


def phantom():
    radius = np.linalg.norm(GRID.points_mm() / (55, 65, 45), axis=-1)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=GRID.shape), 1.5)
    image = (radius < 1) * (500 + 150 * texture / texture.std()).clip(50)
    return image.astype(np.int16), (radius < 0.6).astype(np.uint8)


IMAGE, LABELS = phantom()


def write(path, data, scale=1.0):
    """The phantom in a header that makes it `scale` times as large."""
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(data, np.diag([scale] * 3 + [1]) @ GRID.affine), path)


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    write(tmp_path / "target.nii", IMAGE)
    write(tmp_path / "labels.nii", LABELS)
    for name, scale in SCALES.items():
        write(tmp_path / "scans" / f"{name}.nii", IMAGE, scale)


@pytest.fixture
def registered(monkeypatch):
    """The names of the scans that this process has begun to register."""
    names, register = [], pipeline.register

    def spy(scan, **arguments):
        names.append(scan.stem)
        return register(scan, **arguments)

    monkeypatch.setattr(pipeline, "register", spy)
    return names


def command(*sources):
    options = ["-o", "out", "--method", "affine", "--to", "target.nii", "--labels", "labels.nii"]
    return ["register", *(sources or ["scans"]), *options]


def summary():
    with open("out/summary.csv", encoding="utf-8-sig", newline="") as file:
        return {row["id"]: row for row in csv.DictReader(file)}


def statuses():
    return {name: row["status"] for name, row in summary().items()}


def finished():
    """The folders that look finished, each of which must be whole."""
    folders = [path.parent for path in Path("out").glob("[!.]*/result.json")]
    for folder in folders:
        assert {path.name for path in folder.iterdir()} >= ALWAYS_WRITTEN
        assert all(nib.load(path).get_fdata().size for path in folder.glob("[!.]*.nii.gz"))
        assert json.loads((folder / "result.json").read_text())["method"] == "affine"
    return sorted(folder.name for folder in folders)


def assert_true_volumes():
    for name, scale in SCALES.items():
        assert float(summary()[name]["label_1_ml"]) == pytest.approx(
            LABELS.sum() * 0.125 * scale**3, rel=0.02
        )


def test_a_finished_scan_is_not_kept_in_memory(run_cli, monkeypatch, no_automatic_collection):
    held_bytes, register = [], pipeline.register

    def spy(**arguments):
        held_bytes.append(tracemalloc.get_traced_memory()[0])
        return register(**arguments)

    run_cli("register", "scans/a.nii", "-o", "warm", *command()[4:])  # tracing the imports would be slow
    monkeypatch.setattr(pipeline, "register", spy)
    tracemalloc.start()
    try:
        run_cli(*command())
    finally:
        tracemalloc.stop()
    assert held_bytes[2] - held_bytes[1] < Path("out/b/report.html").stat().st_size / 4


def test_bad_scans_are_listed_and_stop_no_other(run_cli, rng):
    Path("scans/0empty.nii").touch()
    write(Path("scans/0noise.nii"), rng.normal(size=GRID.shape))
    write(Path("scans/0zero.nii"), 0 * IMAGE)
    status, _, errors = run_cli(*command())
    assert status == 1 and "3 ok, 3 failed" in errors and "Traceback" not in errors
    assert "[4/6] a: ok. About" in errors
    assert statuses() == dict.fromkeys(["0empty", "0noise", "0zero"], "failed") | dict.fromkeys("abc", "ok")
    assert summary()["0empty"]["reasons"] == "The scan is empty."
    assert finished() == ["a", "b", "c"]
    assert_true_volumes()


def test_a_failed_quality_check_fails_every_run(run_cli):
    write(Path("scans/b.nii"), IMAGE[:, :, 12:15])
    for _ in range(2):
        assert run_cli(*command("scans/a.nii", "scans/b.nii"))[0] == 1
        row = summary()["b"]
        assert (row["status"], row["label_1_ml"]) == ("failed", "") and row["reasons"]


def test_an_unexpected_error_is_one_scans_failure(run_cli, monkeypatch):
    def register(scan, **arguments):
        raise ZeroDivisionError(PATIENT)

    monkeypatch.setattr(pipeline, "register", register)
    status, _, errors = run_cli(*command())
    assert status == 1 and PATIENT in errors
    assert all("ZeroDivisionError" in row["reasons"] for row in summary().values())
    assert PATIENT not in Path("out/summary.csv").read_text()


def test_a_second_run_redoes_only_what_changed(run_cli, registered):
    def redone(*options):
        registered.clear()
        assert run_cli(*command("scans/a.nii", "scans/b.nii"), *options)[0] == 0
        return "".join(registered)

    assert redone() == "ab"
    first_summary = summary()
    assert redone() == "" and summary() == first_summary
    os.utime("scans/a.nii", (0, 0))
    assert redone("--threads", "1") == ""
    write(Path("scans/a.nii"), IMAGE, 1.01)
    os.utime("scans/a.nii", (0, 0))  # the same size and date, and other content
    assert redone() == "a"
    Path("out/b/labels.nii.gz").unlink()
    assert redone() == "b"
    write(Path("labels.nii"), LABELS * 2)
    assert redone() == "ab"
    assert redone("--seed", "1") == "ab"


def test_new_weights_or_another_version_are_new_settings(monkeypatch):
    from tests.zoo_fixtures import write_tiny_bundle

    monkeypatch.setattr("clinmorph.cohort.settings.choose_method", lambda *_: "affine")

    def settings(folder, seed):
        write_tiny_bundle(Path(folder), seed)
        return check_settings(bundle=folder, to=Path("target.nii"))

    first = settings("bundle", 0)
    assert check_settings(bundle="./bundle", to=Path("target.nii")).digest == first.digest
    second = settings("bundle", 1)
    assert second.digest != first.digest
    monkeypatch.setattr("clinmorph.cohort.settings.__version__", "99")
    with pytest.raises(InputError, match="another version"):
        load_once(second)


def test_a_result_outlives_an_absent_scan_but_not_a_changed_one(run_cli):
    sources = command("scans/a.nii", "scans/b.nii")
    run_cli(*sources)
    Path("scans/a.nii").unlink()
    Path("scans/b.nii").write_text("No longer an image.")
    assert run_cli(*sources)[0] == 1
    assert statuses() == {"a": "failed", "b": "failed"} and finished() == ["a"]
    assert not list(Path("out/b").iterdir())


def test_a_newer_record_is_refused(run_cli):
    Path("out/a").mkdir(parents=True)
    Path("out/a", RECORD).write_text('{"format_version": 99}')
    status, _, errors = run_cli(*command())
    assert status == 2 and "needs a newer clinmorph" in errors and finished() == []


def test_after_a_kill(run_cli, registered):
    code = KILL_WHILE_WRITING.format(4) + "from clinmorph.cli import main; main()"
    assert subprocess.run([sys.executable, "-c", code, *command()]).returncode == -signal.SIGKILL
    assert finished() == ["a"] and statuses()["b"] == "pending" and list(Path("out").glob(".partial-*"))
    assert run_cli(*command())[0] == 0
    assert registered == ["b", "c"] and finished() == ["a", "b", "c"]
    assert not list(Path("out").rglob(".partial-*"))


@pytest.mark.parametrize("last_file", ["labels.nii.gz", "result.json", "thumbnail.jpg", RECORD])
def test_after_a_full_disk(last_file, run_cli, registered, monkeypatch):
    """The disk fills halfway through a file of the second scan, and stays full."""
    matches, is_full, real_open = itertools.count(1), [], Path.open

    class OnFullDisk(io.FileIO):
        def write(self, content):
            is_full.append(super().write(content[: len(content) // 2]))
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def failing_open(path, mode="r", *arguments, **keywords):
        if "w" not in mode or not (is_full or (path.name.endswith(last_file) and next(matches) == 2)):
            return real_open(path, mode, *arguments, **keywords)
        file = io.BufferedWriter(OnFullDisk(path, "w"))
        return file if "b" in mode else io.TextIOWrapper(file, "utf-8")

    with monkeypatch.context() as disk:
        disk.setattr(Path, "open", failing_open)
        status, _, errors = run_cli(*command())
    assert status == 1 and "No space left on device. Make room" in errors
    assert registered == ["a", "b"] and statuses()["b"] == "pending"
    assert finished() == (["a"] if last_file in FILES else ["a", "b"])
    assert run_cli(*command())[0] == 0
    assert registered == ["a", "b", "b", "c"] and finished() == ["a", "b", "c"]


def test_a_tables_columns_apply_to_each_scan_and_no_identifier_is_written(run_cli):
    lesion = np.zeros(GRID.shape, np.uint8)
    lesion[13:15, 15:17, 11:13] = 1
    write(Path("lesion.nii"), lesion)
    write(Path("half.nii"), np.full(GRID.shape, 0.5))
    write(Path("echoes.nii"), np.stack([0 * IMAGE, IMAGE], axis=-1))
    for number, voxels in ((3, 0 * IMAGE), (4, IMAGE)):
        save(Path(PATIENT), classic_slices(voxels, GRID, number, SeriesDescription=PATIENT))
    Path("t.csv").write_text(
        "id,image,lesions,confidence,series,volume,name\n"
        f"007,scans/a.nii,lesion.nii,half.nii,,,{PATIENT}\n=1+1,{PATIENT},,,4\n<b>1</b>,echoes.nii,,,,1\n"
        f"unchosen,{PATIENT}\nlost,scans/a.nii,{PATIENT}.nii\n"
    )
    status, _, errors = run_cli(*command("t.csv"))
    assert status == 1 and f"--series 4     24 axial slices of 28x32  {PATIENT}" in errors
    assert statuses() == {
        "007": "ok",
        "'=1+1": "ok",
        "<b>1</b>": "ok",
        "unchosen": "failed",
        "lost": "failed",
    }
    assert finished() == ["007", "<b>1<%2Fb>", "=1+1"]
    assert summary()["lost"]["reasons"] == "The lesion mask does not exist."
    assert float(summary()["007"]["lesions_ml"]) == pytest.approx(8 * 0.125)
    assert nib.load("out/007/confidence.nii.gz").get_fdata().max() == pytest.approx(0.5, abs=0.01)
    assert not any(PATIENT.encode() in path.read_bytes() for path in Path("out").rglob("*") if path.is_file())


def test_one_dicom_folder_is_one_scan(run_cli):
    save(Path("export"), classic_slices(0 * IMAGE, GRID, 3) + classic_slices(IMAGE, GRID, 4))
    status, _, errors = run_cli(*command("export"))
    assert status == 2 and "holds 2 series" in errors
    assert run_cli(*command("export"), "--series", "4")[0] == 0
    assert Path("out/result.json").exists() and not Path("out/summary.csv").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--lesions", "labels.nii"], "is one scan's mask"),
        (["--workers", "2", "--scheduler", "unused"], "not both"),
        (["--method", "magic"], "no method"),
        (["--to", "nothing.nii"], "does not exist"),
        (["scans/a.nii"], "Duplicate id"),
        (["-o", "target.nii"], "is a file"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(options, cause, run_cli):
    status, _, errors = run_cli(*command(), *options)
    assert status == 2 and cause in errors and len(errors.splitlines()) == 1
    assert not Path("out").exists()


def test_inputs_are_never_replaced(run_cli):
    Path("out").mkdir()
    Path("out/summary.csv").write_text("id,image\na,../scans/a.nii\n")
    write(Path("out/a/labels.nii.gz"), LABELS)
    Path("t.csv").write_text("id,image,labels\na,scans/a.nii,out/a/labels.nii.gz\n")
    for table in ("out/summary.csv", "t.csv"):
        status, _, errors = run_cli(*command(table))
        assert status == 2 and "is an input" in errors


def test_one_run_at_a_time(run_cli):
    with claimed(Path("out"), []):
        status, _, errors = run_cli(*command())
    assert status == 2 and "Another run" in errors


def test_local_workers(run_cli, registered):
    assert run_cli(*command(), "--workers", "2")[0] == 0
    assert registered == [] and finished() == ["a", "b", "c"]
    assert_true_volumes()


def test_a_dask_cluster_that_loses_one_of_two_workers(run_cli, registered):
    distributed = pytest.importorskip("distributed")
    Path("doomed.py").write_text(KILL_WHILE_WRITING.format(1))
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        start = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        start += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        Path("elsewhere").mkdir()
        preload = ["--preload", str(Path("doomed.py").absolute())]
        workers = [subprocess.Popen([*start, *extra], cwd="elsewhere") for extra in (preload, [])]
        try:
            with distributed.Client(cluster) as client:
                client.wait_for_workers(2, timeout=300)
            status = run_cli(*command(), "--scheduler", cluster.scheduler_address)[0]
            assert [worker.poll() for worker in workers] == [-signal.SIGKILL, None]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert status == 0 and registered == [] and finished() == ["a", "b", "c"]
    assert_true_volumes()


def test_a_scheduler_needs_the_extra(run_cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, errors = run_cli(*command(), "--scheduler", "unused")
    assert status == 2 and ".[cluster]" in errors


def test_what_gives_no_scan_is_named_and_fails_no_cohort(run_cli, tmp_path):
    save_zipped(tmp_path / "few/p1.zip", classic_slices(IMAGE, GRID))
    save_zipped(tmp_path / "few/p2.zip", classic_slices(IMAGE, GRID, 3) + classic_slices(IMAGE, GRID, 4))
    write(tmp_path / "few/a.nii", IMAGE)
    (tmp_path / "few/p3").mkdir()
    status, _, error = run_cli(*command("few"))
    with open("out/summary.csv", newline="") as file:
        rows = {row["id"]: row for row in csv.DictReader(file)}
    assert status == 0
    assert {name: row["status"] for name, row in rows.items()} == {
        "a": "ok",
        "p1": "ok",
        "p2": "omitted",
        "p3": "omitted",
    }
    for name, cause in (("p2", "holds 2 series"), ("p3", "No scan was found")):
        assert (
            cause in error and cause in rows[name]["reasons"] and cause in Path("out/index.html").read_text()
        )
    assert str(tmp_path) not in Path("out/summary.csv").read_text()


def test_a_bids_mask_that_cannot_be_used_fails_no_scan(run_cli, tmp_path):
    for subject, mask in (("01", LABELS), ("02", 1 - LABELS)):
        (tmp_path / f"bids/sub-{subject}").mkdir(parents=True)
        write(tmp_path / f"bids/sub-{subject}/anat/sub-{subject}_T1w.nii", IMAGE)
        write(tmp_path / f"bids/sub-{subject}/anat/sub-{subject}_label-lesion_roi.nii", mask)
    assert run_cli(*command("bids"))[0] == 0
    with open("out/summary.csv", newline="") as file:
        used, inverted = csv.DictReader(file)
    assert float(used["lesions_ml"]) == LABELS.sum() * 0.125
    assert (inverted["status"], inverted["lesions_ml"]) == ("ok", "") and "inverted" in inverted["warnings"]


def test_every_readers_warning_reaches_the_result_and_its_evaluation(run_cli):
    for name, data in (("scan", IMAGE), ("mask", LABELS)):
        nib.save(nib.AnalyzeImage(data, GRID.affine), f"{name}.hdr")
    nib.save(nib.AnalyzeImage(np.stack([0 * IMAGE, IMAGE], -1), GRID.affine), "both.hdr")
    Path("t.csv").write_text("id,image,lesions,brain\na,scan.hdr,mask.hdr,mask.hdr\n")
    options = ["--method", "affine", "--to", "both.hdr", "--to-volume", 1, "--labels", "mask.hdr"]
    shown = run_cli("register", "t.csv", "-o", "out", *options)[2]
    evaluated = run_cli("evaluate", "out", "--truth", "t.csv", "-o", "scores")[2]
    stored = [
        Path(name).read_text() for name in ("out/a/result.json", "out/a/report.html", "scores/report.html")
    ]
    for about in ("Lesion mask", "Target", "Its labels"):
        assert all(f"{about}: Analyze files" in text for text in (shown, evaluated, *stored))
    assert "brain: Analyze files" in evaluated
