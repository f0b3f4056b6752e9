import importlib
import sys

import nibabel as nib
import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks.comparison import results
from benchmarks.comparison.results import Row
from benchmarks.comparison.table import pair_line, results_table, speed_line
from benchmarks.harness.command import CHECKOUT
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.runners import Outcome, run_process
from benchmarks.harness.scoring import score
from benchmarks.harness.thick_slices import acquire
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Mapping
from clinmorph.io import read_labels


def test_every_command_imports_and_explains_itself(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmark", "--help"])
    paths = [path for path in CHECKOUT.glob("benchmarks/**/*.py") if "exit_with(main)" in path.read_text()]
    assert paths
    for path in paths:
        with pytest.raises(SystemExit):
            importlib.import_module(".".join(path.relative_to(CHECKOUT).with_suffix("").parts)).main()
        assert "--data" in capsys.readouterr().out, path


def test_slabs_keep_a_ball_s_volume_and_its_labels_stay_on_it():
    affine = np.array([[0, 0, 2, -5], [-2, 0, 0, 9], [0, 2, 0, 70], [0, 0, 0, 1.0]])
    ball = np.linalg.norm(np.moveaxis(np.indices((36, 36, 36)), 0, -1) - [16, 19, 17], axis=-1) < 10
    source = nib.Nifti1Image(ball.astype(np.uint8), affine)
    image, labels = acquire(source, source, thickness_mm=5, spacing_mm=6, seed=3)
    assert image.shape == (72, 72, 12) and np.array_equal(image.affine[:3, :3], np.diag([1, 1, 6]))
    assert 6 * image.get_fdata().sum() == pytest.approx(8 * ball.sum(), rel=0.02)
    assert (labels.get_fdata() != (image.get_fdata() > 0.5)).sum() < 0.1 * labels.get_fdata().sum()
    again, other = (acquire(source, source, 5, 6, seed)[0] for seed in (3, 4))
    assert np.array_equal(again.dataobj, image.dataobj) and not np.array_equal(other.affine, image.affine)


def test_validation_merges_white_matter_and_every_second_scan_is_stripped(shared_data, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "benchmarks.harness.datasets.acquire", lambda image, labels, *_, seed: (image, labels)
    )
    whole, stripped = load_cases("validation", tmp_path, shared_data, limit=2)
    labels, grid = read_labels(whole.truth)
    scored = score(whole, labels)
    assert scored.dice == scored.dice_by_structure["left white matter"] == 1 and 95 not in labels
    assert (
        grid.to_world(np.argwhere(labels == 44))[:, 0].mean()
        > grid.to_world(np.argwhere(labels == 45))[:, 0].mean()
    )
    filled = [np.mean(nib.load(case.image).get_fdata() > 0) for case in (whole, stripped)]
    assert stripped.stripped and not whole.stripped and filled[1] < filled[0] / 2


def test_a_process_s_own_memory_is_measured_and_its_failure_reported():
    _, peak_bytes = run_process([sys.executable, "-S", "-c", "b'x' * 80_000_000"], threads=1)
    assert 80e6 < peak_bytes < 120e6
    with pytest.raises(RegistrationError, match="gave up"):
        run_process([sys.executable, "-S", "-c", "raise SystemExit('gave up')"], threads=1)


def test_the_table_pairs_scans_and_counts_failures():
    rows = [
        Row("auto", "set", "a", 0.8, seconds=2),
        Row("auto", "set", "b", 0.7),
        Row("auto", "set", "c", error="no"),
        Row("greedy", "set", "a", 0.7, seconds=9),
        Row("greedy", "set", "b", 0.6, seconds=90),
    ]
    cells = results_table(rows).splitlines()[2].strip("| ").split(" | ")
    assert cells[1:4] == ["3, 1 failed", "0.500 [-0.583, 1.583]", "+0.100 [+0.100, +0.100]"]
    assert cells[7:9] == ["2.0, 1 timed", "4.5"]


def test_speed_over_all_sets_pairs_each_scan_within_its_own_set():
    seconds = {"one": (1, 4), "two": (2, 10), "three": (3, 27)}
    rows = [
        Row(method, dataset, "same id", seconds=own)
        for dataset, both in seconds.items()
        for method, own in zip(("auto", "greedy"), both, strict=True)
    ]
    assert speed_line(rows, ["auto", "cohort"]) == "`auto`: 5.0 times as fast as Greedy (median of 3 scans)"


def test_the_paired_tests_are_student_s_and_corrected_for_the_table():
    gains = [0.01, 0.02, 0.03]  # t is the root of 12 with 2 degrees of freedom: p = 1 - root(12 / 14) = 0.074
    rows = [Row("greedy", "set", str(scan), 0.5 + 0.1 * scan) for scan in range(3)]
    for method in ("auto", "patch"):
        rows += [Row(method, "set", row.id, row.dice + gain) for row, gain in zip(rows, gains, strict=False)]
    assert results_table(rows).splitlines()[3].split(" | ")[4] == "0.148"
    assert "ahead on 3 of 3 scans; paired t-test p 0.074, Wilcoxon p 0.250" in pair_line(
        rows, "auto", "greedy"
    )


def test_the_command_resumes_and_times_in_a_second_pass(shared_data, tmp_path, monkeypatch, capsys):
    calls = []

    def perfect(method, case, threads):
        calls.append(case.id)
        return Outcome(4 * (read_labels(case.truth)[0] > 0), Mapping.identity(), 3.0, 10**9)

    monkeypatch.setattr(results, "run_ours", perfect)
    monkeypatch.setattr(command, "run_ours", lambda *arguments: None)
    common = ["--methods=affine:clinical", "--sets=clinical", "--limit=2"]
    common += [f"--work={tmp_path}", f"--data={shared_data}"]
    assert command.main([*common, "--untimed"]) == 0 and "untimed" in capsys.readouterr().out
    assert command.main([*common, "--time-limit", "1"]) == 0
    assert calls == ["ms1", "ms2", "ms1"] and (tmp_path / "worst.png").exists()
    assert "| 1.000 [1.000, 1.000] | - | - | 0.0 (0.0) | 0.000 | 3.0, 1 timed |" in capsys.readouterr().out
    for method, message in (("nonsense", "is not one of"), ("ants", "cannot load ants")):
        with pytest.raises(InputError, match=message):
            command.main([*common, "--methods", method, "--peers-python", str(tmp_path / "none")])
