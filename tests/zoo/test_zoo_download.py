import hashlib
import io
import stat
import zipfile

import pytest

from clinmorph.zoo import catalogue, find_bundle
from clinmorph.zoo.archive import pack
from clinmorph.zoo.download import download_bundle
from tests.loopback import serving
from tests.zoo_fixtures import write_tiny_bundle


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published") / "tiny"
    write_tiny_bundle(folder)
    pack(folder, folder.with_suffix(".zip"), "tiny")
    return folder


@pytest.fixture
def server(published):
    with serving() as server:
        server.answers["/tiny.zip"] = published.with_suffix(".zip").read_bytes()
        yield server


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CLINMORPH_BUNDLES", str(tmp_path / "cache"))
    (tmp_path / "cache").mkdir()
    return tmp_path / "cache"


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def cut_half_way(server, states_length=True):
    whole = server.answers["/tiny.zip"]
    length = len(whole) if states_length else None
    server.answers["/tiny.zip"] = 200, {"Content-Length": length}, whole[: len(whole) // 2]


def with_entry(content, entry, data=b"x"):
    buffer = io.BytesIO(content)
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(entry, data)
    return buffer.getvalue()


def test_a_download_is_installed_listed_and_cached(server, published, cache, run_cli):
    command = "bundle", "download", f"{server.url}/tiny.zip", "--sha256", sha256(server.answers["/tiny.zip"])
    status, output, progress = run_cli(*command)
    assert (status, output.strip()) == (0, str(cache / "tiny"))
    assert "tiny.zip" in progress and "kB" in progress
    for file in catalogue.BUNDLE_FILES:
        assert (find_bundle("tiny") / file).read_bytes() == (published / file).read_bytes()
    assert str(cache / "tiny") in run_cli("bundle", "list")[1]
    assert "Already installed" in run_cli(*command)[2]
    assert len(server.requests) == 1


def test_a_copy_that_lacks_a_file_is_fetched_again(server, published, cache, run_cli):
    run_cli("bundle", "download", f"{server.url}/tiny.zip")
    (cache / "tiny/models/model.pt").unlink()
    assert run_cli("bundle", "download", f"{server.url}/tiny.zip")[0] == 0
    assert (cache / "tiny/models/model.pt").read_bytes() == (published / "models/model.pt").read_bytes()


@pytest.mark.parametrize("changed", [catalogue.WEIGHTS, catalogue.CARD])
def test_fetching_again_loses_no_file_of_the_users(server, published, cache, run_cli, changed):
    url, notes = f"{server.url}/tiny.zip", cache / "tiny/docs/notes.txt"
    run_cli("bundle", "download", url)
    notes.write_text("mine")
    assert run_cli("bundle", "download", url, "--force")[0] == 0
    (cache / "tiny" / changed).write_text("mine")
    run_cli("bundle", "download", url)
    status, _, error = run_cli("bundle", "download", url, "--force")
    assert status == 2 and changed in error
    assert (cache / "tiny" / changed).read_text() == "mine"
    download_bundle(url, max_mb=9, overwrite=True)
    assert (cache / "tiny" / changed).read_bytes() == (published / changed).read_bytes()
    assert notes.read_text() == "mine"


def test_a_wrong_hash_installs_nothing(server, cache, run_cli):
    status, _, error = run_cli("bundle", "download", f"{server.url}/tiny.zip", "--sha256", "0" * 64)
    assert status == 2
    assert sha256(server.answers["/tiny.zip"]) in error
    assert not any(cache.iterdir())


def test_the_cache_does_not_excuse_a_wrong_hash(server, run_cli):
    run_cli("bundle", "download", f"{server.url}/tiny.zip")
    assert run_cli("bundle", "download", f"{server.url}/tiny.zip", "--sha256", "0" * 64)[0] == 2


@pytest.mark.parametrize(
    ("states_length", "message"), [(True, "cannot be downloaded"), (False, "not a whole")]
)
def test_a_cut_connection_installs_nothing(server, cache, run_cli, states_length, message):
    cut_half_way(server, states_length)
    status, _, error = run_cli("bundle", "download", f"{server.url}/tiny.zip")
    assert status != 0
    assert message in error
    assert not any(cache.iterdir())


def test_a_failed_update_keeps_the_installed_copy(server, cache, run_cli):
    run_cli("bundle", "download", f"{server.url}/tiny.zip")
    cut_half_way(server)
    assert run_cli("bundle", "download", f"{server.url}/tiny.zip", "--force")[0] == 1
    assert [path.name for path in cache.iterdir()] == ["tiny"]
    assert run_cli("bundle", "verify", "tiny")[0] == 0


@pytest.mark.parametrize("name", ["tiny/../../../escaped", "{tmp}/escaped", "tiny\\..\\..\\escaped"])
def test_an_archive_that_escapes_is_refused(server, cache, tmp_path, run_cli, name):
    server.answers["/tiny.zip"] = with_entry(server.answers["/tiny.zip"], name.format(tmp=tmp_path))
    status, _, error = run_cli("bundle", "download", f"{server.url}/tiny.zip")
    assert status == 2
    assert "outside its folder" in error
    assert list(tmp_path.rglob("*")) == [cache]


def test_a_link_is_refused(server, tmp_path, run_cli):
    link = zipfile.ZipInfo("tiny/link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    server.answers["/tiny.zip"] = with_entry(server.answers["/tiny.zip"], link, str(tmp_path))
    assert "a link" in run_cli("bundle", "download", f"{server.url}/tiny.zip")[2]


def test_the_size_limit_holds_packed_and_unpacked(server, cache, run_cli):
    server.answers["/tiny.zip"] = with_entry(server.answers["/tiny.zip"], "tiny/zeros", bytes(3_000_000))
    assert "unpacks to 3." in run_cli("bundle", "download", f"{server.url}/tiny.zip", "--max-mb", 2)[2]
    server.answers["/tiny.zip"] = 200, {"Content-Length": None}, server.answers["/tiny.zip"]
    assert "size limit" in run_cli("bundle", "download", f"{server.url}/tiny.zip", "--max-mb", 0.01)[2]
    assert not any(cache.iterdir())


def test_a_users_folder_is_never_replaced(server, tmp_path, run_cli):
    (tmp_path / "tiny").mkdir()
    (tmp_path / "tiny/notes.txt").write_text("mine")
    status, _, error = run_cli("bundle", "download", f"{server.url}/tiny.zip", "-o", tmp_path, "--force")
    assert status == 2
    assert "is not a download" in error
    assert (tmp_path / "tiny/notes.txt").read_text() == "mine"


def test_a_download_cannot_hide_behind_a_shipped_name(server, published, monkeypatch, run_cli):
    monkeypatch.setattr(catalogue, "SHIPPED_FOLDER", published.parent)
    assert "--name" in run_cli("bundle", "download", f"{server.url}/tiny.zip")[2]
    assert run_cli("bundle", "download", f"{server.url}/tiny.zip", "--name", "other")[0] == 0


@pytest.mark.parametrize("busy", [429, 503])
def test_a_busy_server_is_asked_again(server, run_cli, busy):
    server.once["GET", "/tiny.zip"] = busy
    assert run_cli("bundle", "download", f"{server.url}/tiny.zip")[0] == 0
    assert len(server.requests) == 2


@pytest.mark.parametrize(("answer", "status", "requests"), [(404, 2, 1), (503, 1, 2)])
def test_a_refusal_is_reported_without_the_signed_query(server, run_cli, answer, status, requests):
    server.answers["/tiny.zip"] = answer, {}, b""
    found, _, error = run_cli("bundle", "download", f"{server.url}/tiny.zip?signature=secret")
    assert (found, len(server.requests)) == (status, requests)
    assert f"HTTP {answer}" in error and "secret" not in error


def test_an_exported_zip_holds_the_bundle_and_no_cached_scan(tmp_path, run_cli):
    write_tiny_bundle(tmp_path / "tuned")
    (tmp_path / "tuned/patient.npz").write_bytes(b"private")
    status, output, _ = run_cli("bundle", "export", tmp_path / "tuned", "-o", tmp_path / "shared.zip")
    assert status == 0
    assert output.split()[0] == sha256((tmp_path / "shared.zip").read_bytes())
    with zipfile.ZipFile(tmp_path / "shared.zip") as archive:
        assert archive.namelist() == [f"shared/{file}" for file in catalogue.BUNDLE_FILES]
    assert run_cli("bundle", "download", (tmp_path / "shared.zip").as_uri())[0] == 0
    assert run_cli("bundle", "verify", "shared")[0] == 0
