"""`clinmorph data fetch`, from a mirror on this machine."""

import csv
import gzip
import hashlib

import nibabel as nib
import numpy as np
import pytest

from clinmorph.errors import InputError
from clinmorph.public_data import SETS, fetch, set_folder
from tests.loopback import serving

MASK = np.random.default_rng(0).integers(0, 2, (5, 7, 4), np.uint8)
AFFINE = np.array([[-1, 0, 0, 78], [0, 1, 0, -112], [0, 0, 1, -50], [0, 0, 0, 1.0]])
FILES = {
    "oasis/7_T1w.nii.gz": b"scan",
    "oasis/7_labels.nii.gz": b"labels",
    "stroke/shapes/1.nii.gz": gzip.compress(nib.Nifti1Image(MASK, AFFINE).to_bytes()),
}
LABELS_AT = "/lab/scans/raw/abc/a #1/oasis/7_labels.nii.gz"


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setenv("CLINMORPH_DATA", str(tmp_path / "data"))
    return tmp_path / "data"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    lines = ["file\tsha256\tgithub_repository\tcommit\tpath"]
    with serving() as server:
        for file, content in FILES.items():
            server.answers[f"/lab/scans/raw/abc/a #1/{file}"] = content
            lines.append(f"{file}\t{hashlib.sha256(content).hexdigest()}\tlab/scans\tabc\ta #1/{file}")
        (tmp_path / "sources.tsv").write_text("\n".join(lines))
        monkeypatch.setattr(fetch, "SOURCES", tmp_path / "sources.tsv")
        yield server


@pytest.fixture
def run(run_cli, mirror, data):
    return lambda *words: run_cli("data", "fetch", *words, "--host", mirror.url)


def rows_of(path, **options):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines(), **options))


def test_a_set_arrives_with_its_terms_and_tables_and_is_not_fetched_twice(run, data, mirror):
    assert "no commercial use" in run("--list")[1] and not data.exists()
    status, output, error = run("oasis")
    assert (status, output.strip()) == (0, str(data)) and "no commercial use" in error
    folder = set_folder("oasis")
    assert folder == data / "oasis" and (folder / "7_T1w.nii.gz").read_bytes() == b"scan"
    assert "no commercial use" in (folder / "TERMS.txt").read_text()
    assert rows_of(folder / "cohort.csv") == [
        {"id": "7", "image": "7_T1w.nii.gz", "labels": "7_labels.nii.gz"}
    ]
    assert {"id": "35", "name": "Brain stem"} in rows_of(folder / "label_names.csv")
    (folder / "cohort.csv").write_text("my split")
    assert run("oasis")[0] == 0 and len(mirror.requests) == 2
    assert (folder / "cohort.csv").read_text() == "my split"


def test_infarct_shapes_keep_every_second_voxel_in_place(run):
    assert run("stroke/shapes")[0] == run("stroke/shapes")[0] == 0
    kept = nib.load(set_folder("stroke/shapes") / "1.nii.gz")
    assert np.array_equal(kept.dataobj, MASK[::2, ::2, ::2])
    assert np.array_equal(kept.affine, AFFINE @ np.diag([2, 2, 2, 1]))
    with pytest.raises(InputError, match="`clinmorph data fetch stroke`"):
        set_folder("stroke")


@pytest.mark.parametrize(("answer", "message"), [(b"changed", "SHA-256"), ((404, {}, b""), "HTTP 404")])
def test_a_set_that_was_cut_short_is_not_used_and_resumes(run, data, mirror, answer, message):
    mirror.answers[LABELS_AT] = answer
    status, _, error = run("oasis")
    assert status == 2 and message in error
    assert [path.name for path in data.glob("oasis/*.gz")] == ["7_T1w.nii.gz"]
    with pytest.raises(InputError, match="`clinmorph data fetch oasis`"):
        set_folder("oasis")
    mirror.answers[LABELS_AT] = b"labels"
    assert run("oasis")[0] == 0 and set_folder("oasis") and len(mirror.requests) == 3


def test_a_file_in_the_way_or_an_unknown_set_is_refused_before_any_download(run, data, mirror):
    mine = data / "oasis/7_labels.nii.gz"
    mine.parent.mkdir(parents=True)
    mine.write_bytes(b"mine")
    for name, message in (("oasis", str(mine)), ("oassis", "golghasht, oasis")):
        status, _, error = run("stroke/shapes", name)
        assert status == 2 and message in error
    assert mine.read_bytes() == b"mine" and not mirror.requests


def test_the_shipped_lists_give_the_layout_of_the_real_data(shared_data, data, run_cli):
    published = [row for path in shared_data.glob("*sources.tsv") for row in rows_of(path, delimiter="\t")]
    listed = [vars(source) for name in SETS for source in fetch.sources_of(name)]
    assert listed and all(row in published for row in listed)
    for row in listed:
        (data / row["file"]).parent.mkdir(parents=True, exist_ok=True)
        (data / row["file"]).symlink_to(shared_data / row["file"])
    with serving() as empty:
        assert run_cli("data", "fetch", "--host", empty.url)[0] == 0
    for table in shared_data.glob("*/cohort*.csv"):
        expected = [{key: row[key] for key in row.keys() - {"age", "sex"}} for row in rows_of(table)]
        assert rows_of(data / table.relative_to(shared_data)) == expected
