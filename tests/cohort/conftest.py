import os
from pathlib import Path

import pytest

from clinmorph import pipeline
from clinmorph.cohort import job
from clinmorph.results import saving
from tests.cohort.phantom import IMAGE, LABELS, SCALES, known_alignment, write


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.fspath(Path(__file__).parents[2]))
    write("target.nii", IMAGE)
    write("labels.nii", LABELS)
    for name, scale in SCALES.items():
        write(f"scans/{name}.nii", IMAGE, scale)


@pytest.fixture
def registered(study, monkeypatch):
    """The scans that this process has aligned. It is told the answer, and draws no pictures, to be quick."""
    names = []

    def align(visit, plan):
        names.append(visit.inputs["scan"].path.stem)
        return visit, known_alignment(visit, plan)

    monkeypatch.setattr(pipeline, "align", align)
    monkeypatch.setattr(saving, "write_report", lambda _, path, *naming: path.write_text("report"))
    monkeypatch.setattr(job, "thumbnail", lambda _: b"thumbnail")
    monkeypatch.setattr(job, "overview", lambda _: b"overview")
    return names
