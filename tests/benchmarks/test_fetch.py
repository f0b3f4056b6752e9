import csv
import hashlib
import threading
import tomllib
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benchmarks import fetch

FILES = {"7_T1w.nii.gz": ("scans/no 7.nii.gz", b"scan"), "7_labels.nii.gz": ("labels/7.nii.gz", b"labels")}


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture
def host(tmp_path):
    (tmp_path / "host").mkdir()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=tmp_path / "host")) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def run(host, tmp_path):
    lines = ['[oasis]\ncontent = "One scan."\nterms = "Not for sale."', "[[oasis.sources]]"]
    lines += ['repository = "lab/scans"\ncommit = "abc"', "[oasis.sources.files]"]
    for name, (path, content) in FILES.items():
        served = tmp_path / "host/lab/scans/raw/abc" / path
        served.parent.mkdir(parents=True)
        served.write_bytes(content)
        lines.append(f'"{name}" = ["{path}", "{hashlib.sha256(content).hexdigest()}"]')
    (tmp_path / "sources.toml").write_text("\n".join(lines))
    common = ["-o", str(tmp_path / "data"), "--host", host]
    return lambda *arguments: fetch.main([*common, *arguments], tmp_path / "sources.toml")


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_set_arrives_with_its_terms_and_table_and_is_not_fetched_twice(run, tmp_path, capsys):
    assert run("--list") == 0 and not (tmp_path / "data").exists()
    assert "Not for sale." in capsys.readouterr().out
    assert run("oasis") == 0 and "Not for sale." in capsys.readouterr().out
    folder = tmp_path / "data/oasis"
    assert names_in(folder) == ["7_T1w.nii.gz", "7_labels.nii.gz", "TERMS.txt", "cohort.csv"]
    assert (folder / "7_T1w.nii.gz").read_bytes() == b"scan"
    table = (folder / "cohort.csv").read_text(encoding="utf-8-sig")
    assert table.split() == ["id,image,labels", "7,7_T1w.nii.gz,7_labels.nii.gz"]
    (tmp_path / "host/lab").rename(tmp_path / "gone")
    assert run() == 0


@pytest.mark.parametrize(("content", "message"), [(b"changed", "SHA-256"), (None, "HTTP 404")])
def test_a_changed_or_missing_source_leaves_no_file_and_no_table(run, tmp_path, capsys, content, message):
    served = tmp_path / "host/lab/scans/raw/abc/labels/7.nii.gz"
    served.write_bytes(content) if content else served.unlink()
    assert run() == 2 and message in capsys.readouterr().err
    assert names_in(tmp_path / "data/oasis") == ["7_T1w.nii.gz"]


def test_another_file_of_the_same_name_is_kept(run, tmp_path, capsys):
    mine = tmp_path / "data/oasis/7_T1w.nii.gz"
    mine.parent.mkdir(parents=True)
    mine.write_bytes(b"mine")
    assert run() == 2 and str(mine) in capsys.readouterr().err and mine.read_bytes() == b"mine"


def test_the_real_list_rebuilds_the_real_data(shared_data, host, tmp_path):
    with (shared_data / "sources.tsv").open() as file:
        published = list(csv.DictReader(file, delimiter="\t"))
    for row in published:
        served = tmp_path / "host" / row["github_repository"] / "raw" / row["commit"] / row["path"]
        served.parent.mkdir(parents=True, exist_ok=True)
        served.symlink_to(shared_data / row["file"])
    assert fetch.main(["-o", str(tmp_path / "data"), "--host", host]) == 0
    assert all((tmp_path / "data" / row["file"]).is_file() for row in published)
    for name in tomllib.loads(fetch.SOURCES.read_text(encoding="utf-8")):
        for table in (shared_data / name).glob("cohort*.csv"):
            fetched = tmp_path / "data" / name / table.name
            assert fetched.read_text(encoding="utf-8-sig").split() == table.read_text().split()
