"""Cohort runs on small phantoms, whose true volumes are known."""

import errno
import os
import pickle
import sys
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from clinmorph import pipeline
from clinmorph.cohort.folder import claimed
from clinmorph.cohort.run import register_cohort
from clinmorph.cohort.settings import check_settings, plan_of
from clinmorph.errors import InputError
from clinmorph.io import Input
from tests.cohort.phantom import (
    GRID,
    IMAGE,
    LABEL_ML,
    LABELS,
    SCALES,
    command,
    finished,
    statuses,
    summary,
    tree,
    write,
)
from tests.dicom_files import PATIENT, classic_slices, save, save_zipped

pytestmark = pytest.mark.usefixtures("registered")


def assert_true_volumes():
    for name, scale in SCALES.items():
        assert float(summary()[name]["label_1_ml"]) == pytest.approx(LABEL_ML * scale**3, rel=0.03)


def test_a_finished_scan_is_not_kept_in_memory(run_cli, monkeypatch, no_automatic_collection):
    held_bytes, run = [], pipeline.run
    run_cli(*command("scans/a.nii", output="warm"))  # tracing the imports would be slow
    monkeypatch.setattr(
        pipeline, "run", lambda *given: held_bytes.append(tracemalloc.get_traced_memory()[0]) or run(*given)
    )
    tracemalloc.start()
    try:
        run_cli(*command())
    finally:
        tracemalloc.stop()
    assert held_bytes[2] - held_bytes[1] < 4 * IMAGE.size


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
    write(Path("scans/b.nii"), IMAGE[:, :, 7:10])
    for _ in range(2):
        assert run_cli(*command("scans/a.nii", "scans/b.nii"))[0] == 1
        row = summary()["b"]
        assert (row["status"], row["label_1_ml"]) == ("failed", "") and row["reasons"]


def test_an_unexpected_error_is_one_scans_failure(run_cli, monkeypatch):
    def run(*arguments):
        raise ZeroDivisionError(PATIENT)

    monkeypatch.setattr(pipeline, "run", run)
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

    def settings(seed):
        write_tiny_bundle(Path(f"{seed}/bundle"), seed)
        return check_settings(bundles=[f"{seed}/bundle"])[0]

    first, second = settings(0), settings(1)
    assert check_settings(bundles=["./0/bundle"])[0].digest == first.digest != second.digest
    monkeypatch.setattr("clinmorph.cohort.settings.__version__", "99")
    with pytest.raises(InputError, match="another version"):
        plan_of(second)


def test_a_newer_record_is_refused(run_cli):
    Path("out/a").mkdir(parents=True)
    Path("out/a/made_from.json").write_text('{"format_version": 99}')
    status, _, errors = run_cli(*command())
    assert status == 2 and "needs a newer clinmorph" in errors and finished() == []


@pytest.mark.parametrize("last_file", ["labels.nii.gz", "result.json", "made_from.json"])
def test_a_full_disk_stops_the_run_and_keeps_each_earlier_result(last_file, run_cli, registered, monkeypatch):
    run_cli(*command(), "--seed", "1")
    before, real_open = tree("out/b"), Path.open

    def failing_open(path, mode="r", *arguments, **keywords):
        if "w" in mode and path.name.endswith(last_file) and "/out/b/" in str(path):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_open(path, mode, *arguments, **keywords)

    with monkeypatch.context() as disk:
        disk.setattr(Path, "open", failing_open)
        status, _, errors = run_cli(*command())
    assert status == 1 and "out/b cannot be written: No space left on device. Make room" in errors
    assert statuses() == {"a": "ok", "b": "pending", "c": "pending"} and tree("out/b") == before
    assert run_cli(*command())[0] == 0 and "".join(registered) == "abcabbc"


def test_a_tables_columns_apply_to_each_scan_and_no_identifier_is_written(run_cli):
    lesion = np.zeros(GRID.shape, np.uint8)
    lesion[8:10, 9:11, 7:9] = 1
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
    assert status == 1 and f"--series 4     16 axial slices of 18x20  {PATIENT}" in errors
    assert statuses() == {
        "007": "ok",
        "'=1+1": "ok",
        "<b>1</b>": "ok",
        "unchosen": "failed",
        "lost": "failed",
    }
    assert finished() == ["007", "<b>1<%2Fb>", "=1+1"]
    assert summary()["lost"]["reasons"] == "The lesion mask does not exist."
    assert float(summary()["007"]["lesions_ml"]) == pytest.approx(8 * 0.75**3, abs=1e-3)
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


def test_one_run_at_a_time(run_cli):
    with claimed(Path("out"), []):
        status, _, errors = run_cli(*command())
    assert status == 2 and "Another run" in errors


@pytest.mark.slow
def test_local_workers(run_cli, registered):
    assert run_cli(*command(), "--workers", "2")[0] == 0
    assert registered == [] and finished() == ["a", "b", "c"]
    assert_true_volumes()


def test_a_dask_cluster(run_cli):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert run_cli(*command(), "--scheduler", cluster.scheduler_address)[0] == 0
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
    rows = summary()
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


def test_a_bids_mask_that_cannot_be_used_fails_no_scan(run_cli, tmp_path, registered):
    for subject, mask in (("01", LABELS), ("02", 1 - LABELS)):
        (tmp_path / f"bids/sub-{subject}").mkdir(parents=True)
        write(tmp_path / f"bids/sub-{subject}/anat/sub-{subject}_T1w.nii", IMAGE)
        write(tmp_path / f"bids/sub-{subject}/anat/sub-{subject}_label-lesion_roi.nii", mask)
    assert run_cli(*command("bids"))[0] == 0
    assert run_cli(*command("bids"))[0] == 0 and len(registered) == 2
    used, inverted = summary().values()
    assert float(used["lesions_ml"]) == pytest.approx(LABEL_ML)
    assert (inverted["status"], inverted["lesions_ml"]) == ("ok", "") and "inverted" in inverted["warnings"]


def test_a_scan_with_no_orientation_takes_the_tables_or_else_the_commands(run_cli):
    nib.save(nib.AnalyzeImage(IMAGE, GRID.affine), "scan.hdr")
    Path("t.csv").write_text("id,image,orientation\na,scan.hdr,RAS\nb,scan.hdr,axial\n")
    assert run_cli(*command("t.csv"))[0] == 1 and "left from right" in summary()["b"]["reasons"]
    run_cli(*command("t.csv"), "--orientation", "LAS")
    run_cli(*command("scan.hdr", output="one"), "--orientation", "lps")
    stored = [nib.load(f"{folder}/labels.nii.gz").affine for folder in ("out/a", "out/b", "one")]
    assert ["".join(nib.aff2axcodes(affine)) for affine in stored] == ["RAS", "LAS", "LPS"]


def test_a_row_holds_none_of_its_volumes():
    write("labels.nii", (np.arange(IMAGE.size).reshape(IMAGE.shape) % 1000 + 1).astype(np.int16))
    outcomes = register_cohort(
        [Path("scans")], Path("out"), method="affine", to=Input("target.nii"), labels=Input("labels.nii")
    )
    assert len(summary()["a"]) > 1000 and all(len(pickle.dumps(one)) < 1000 for one in outcomes)
