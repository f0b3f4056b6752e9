"""The cohorts, the cache and the stream."""

import os
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch

from clinmorph import InputError
from clinmorph.io import read_labels, write_image
from clinmorph.io.cohorts import Case
from clinmorph.runtime.input_warnings import InputWarning, warn_user
from data_prep.training.cohort import Cohort, split_cohort
from data_prep.training.pool import read_sample
from lightning_modules.data import CohortDataModule
from lightning_modules.data import cache as caching


def test_all_scans_of_a_patient_are_on_one_side(tmp_path):
    names = [f"patient{patient:02d}_study{study}.nii" for patient in range(10) for study in (1, 2)]
    (tmp_path / "cohort.csv").write_text("\n".join(["image", *names]))
    trained, held = ({case.id[:9] for case in cases} for cases in split_cohort(Cohort(str(tmp_path)), 0.2))
    assert (len(trained), len(held)) == (8, 2)


def test_labels_of_another_protocol_are_refused(cohort, tmp_path):
    labels, grid = read_labels(cohort / "Roe0_labels.nii")
    write_image(tmp_path / "a_labels.nii", np.where(labels > 0, labels.astype(np.int16) - 17, 0), grid)
    shutil.copy(cohort / "Roe0.nii", tmp_path / "a.nii")
    with pytest.raises(InputError, match="does not match the anatomy"):
        CohortDataModule([Cohort(str(tmp_path))], str(tmp_path / ".cache"), 8.0).prepare_data()


@pytest.mark.slow
def test_each_volume_that_a_table_chooses_gets_its_own_sample(cohort, tmp_path):
    heads = [nib.load(cohort / f"Roe{number}.nii") for number in (0, 1)]
    nib.save(nib.concat_images(heads), tmp_path / "both.nii")
    (tmp_path / "together.csv").write_text("id,image,volume\na,both.nii,0\nb,both.nii,1\n")
    (tmp_path / "apart.csv").write_text(f"id,image\na,{cohort}/Roe0.nii\nb,{cohort}/Roe1.nii\n")
    held_out = []
    for table in ("together.csv", "apart.csv"):
        data = CohortDataModule([Cohort(str(tmp_path / table), copies=1)], str(tmp_path / "cache"), 8.0)
        data.prepare_data()
        held_out.append(read_sample(data.sample_paths(training=False)[0])["image"])
    np.testing.assert_allclose(*held_out, atol=1)
    assert len(list((tmp_path / "cache").glob("affine-*"))) == 4


def test_loader_workers_give_the_same_stream(cohort, cache, bundle):
    def stream(workers):
        data = CohortDataModule(
            [Cohort(str(cohort), 1)], cache.split("=")[1], 8.0, 2, workers, preparation=[]
        )
        data.prepare_data()
        return [batch["image"] for _, batch in zip(range(4), data.train_dataloader(), strict=False)]

    torch.testing.assert_close(stream(2), stream(0))


@pytest.mark.parametrize("scans", [1, 3])
def test_replayed_heads_are_a_quarter_of_the_examples_and_change_no_identity(cohort, tmp_path, scans):
    table = tmp_path / "few.csv"
    table.write_text("\n".join(["image", *(str(cohort / f"Roe{n}.nii") for n in range(scans))]))
    plain, replaying = (
        CohortDataModule([Cohort(str(table), 1)], str(tmp_path), held_out=0, replay_heads=n) for n in (0, 5)
    )
    paths, own = replaying.sample_paths(training=True), set(plain.sample_paths(training=True))
    assert len(set(paths) - own) == 5 and np.mean([path not in own for path in paths]) == pytest.approx(0.25)
    assert replaying.identity() == plain.identity() and len(replaying.cases(training=True)) == scans


def entries_in(folder, count):
    cases = [Case(str(n), Path(f"/patients/Roe{n}.nii"), {}) for n in range(count)]
    return [caching.Entry(case, Cohort("any"), True, (folder / f"{case.id}.safetensors",)) for case in cases]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks the workers")
def test_the_cache_fills_in_several_processes_and_an_error_stays_one_line(tmp_path, monkeypatch):
    def make(entry, seeds):
        if entry.case.id == "4":
            raise InputError("This scan is bad.")
        return [{"process": np.array(os.getpid())}]

    monkeypatch.setattr(caching, "available_cores", lambda: 2)
    monkeypatch.setattr(caching, "_BYTES_A_WORKER", 1)
    entries, checked = entries_in(tmp_path, 5), []
    caching.fill(entries[:4], make, checked.append)
    processes = {int(read_sample(entry.paths[0])["process"]) for entry in entries[:4]}
    assert len(processes - {os.getpid()}) == 2 and checked == entries[:1]
    entries[0].paths[0].unlink()
    with pytest.raises(InputError, match=r"^This scan is bad\.$"):
        caching.fill(entries, make, checked.append)


def test_a_readers_warning_is_repeated_from_a_cache_that_holds_no_path(tmp_path):
    def make(entry, seeds):
        warn_user(f"{entry.case.image} is odd, so {entry.case.image.name} was mended.")
        return [{"image": np.zeros(1)}]

    for maker in (make, None):
        with pytest.warns(InputWarning, match="patients.Roe0.nii is odd, so Roe0.nii was"):
            caching.fill(entries_in(tmp_path, 1), maker, lambda entry: None)
    assert not any(b"Roe" in path.read_bytes() for path in tmp_path.iterdir())
