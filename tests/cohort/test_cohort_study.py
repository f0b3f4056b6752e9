"""A cohort's table of regions, lesion frequency maps and BIDS data set."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from clinmorph.cohort import settings
from clinmorph.cohort.run import register_cohort
from clinmorph.io import write_image
from tests import visit_phantom as phantom
from tests.visit_phantom import FSL, LESION_MM, T1_GRID, rows_of

OPTIONS = {"method": "affine", "spaces": [FSL], "parcellations": ["arterial"]}
MIRRORED_MM = LESION_MM * [-1, 1, 1]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Both patients have the left lesion, and the second one has its mirror image too."""
    folder = tmp_path_factory.mktemp("study")
    phantom.write_visit(folder)
    write_image(folder / "both.nii", phantom.ball(T1_GRID) | phantom.ball(T1_GRID, MIRRORED_MM), T1_GRID)
    (folder / "cohort.csv").write_text(
        "id,image,with,lesions\n"
        "sub-01_ses-a_T1w,Doe_T1w.nii,Doe_T2w.nii,on_t2.nii\n"
        "=2,Doe_T1w.nii,,both.nii\n"
        "gone,missing.nii,,both.nii\n"
    )
    register_cohort([folder / "cohort.csv"], folder / "out", bids=True, **OPTIONS)
    return folder / "out"


def test_one_table_holds_every_scans_regions(out):
    rows, summary = rows_of(out / "regions.csv"), rows_of(out / "summary.csv")
    assert [row["status"] for row in summary] == ["ok", "ok", "failed"]
    assert len(rows) == 2 * 33
    for scan, balls in zip(summary, (1, 2), strict=False):
        lesion_ml = sum(float(row["lesion_ml"]) for row in rows if row["id"] == scan["id"])
        assert lesion_ml == pytest.approx(balls * 4 / 3 * np.pi * 1.2**3, rel=0.05)
        assert 1000 < float(scan["brain_ml"]) < float(scan["intracranial_ml"]) < 2500
    assert rows[-1]["id"] == "'=2"


@pytest.mark.parametrize("space", ["atlas", FSL])
def test_the_frequency_map_is_the_share_of_scans_and_the_index_shows_it(out, space):
    image = nib.load(out / f"lesion_frequency_in_{space}.nii.gz")
    places = nib.affines.apply_affine(np.linalg.inv(image.affine), [LESION_MM, MIRRORED_MM, [0, -60, 0]])
    assert image.get_fdata()[tuple(np.rint(places).astype(int).T)].tolist() == [1, 0.5, 0]
    assert f'src="./lesion_frequency_in_{space}.png"' in (out / "index.html").read_text(encoding="utf-8")
    assert (out / f"lesion_frequency_in_{space}.png").exists()


def test_the_data_set_is_valid_and_pybids_finds_each_file_once(out):
    assert phantom.bids_errors(out / "bids") == []
    layout = pytest.importorskip("bids").BIDSLayout(out / "bids", is_derivative=True)
    assert len(layout.get(suffix="mask", space=None, label=None, extension=".nii.gz")) == 2
    masks = layout.get(space=FSL, label="lesion", extension=".nii.gz")
    earlier = pytest.importorskip("bids").BIDSLayout(out, validate=False, is_derivative=True)
    assert [mask.path for mask in earlier.get(space=FSL, label="lesion", extension=".nii.gz")] == [
        m.path for m in masks
    ]
    assert [Path(mask.path).name.split("_space")[0] for mask in masks] == ["sub-01_ses-a", "sub-2"]
    assert set(layout.get_subjects()) == {"01", "2"}
    assert len(layout.get(subject="01", suffix="mask", desc="brain", extension=".nii.gz")) == 1


def test_a_second_run_skips_the_scans_and_keeps_the_study(out):
    before = {path: path.stat().st_size for path in out.rglob("*") if path.is_file()}
    outcomes = register_cohort([out.parent / "cohort.csv"], out, bids=True, **OPTIONS)
    assert [outcome.was_skipped for outcome in outcomes] == [True, True, False]
    assert {path: path.stat().st_size for path in out.rglob("*") if path.is_file()} == before


def test_new_links_redo_only_the_runs_that_use_them(tmp_path, monkeypatch):
    def digests():
        return [settings.check_settings(**options)[0].digest for options in (OPTIONS, {"method": "affine"})]

    monkeypatch.setattr(settings, "LINK_FOLDER", shutil.copytree(settings.LINK_FOLDER, tmp_path / "links"))
    before = digests()
    (tmp_path / "links" / f"{FSL}.npz").write_bytes(b"another link")
    assert [old == new for old, new in zip(before, digests(), strict=True)] == [False, True]
