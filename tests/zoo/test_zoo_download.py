import hashlib
import io
import stat
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from clinmorph.zoo import catalogue, find_bundle
from clinmorph.zoo.archive import pack
from tests.zoo_fixtures import write_tiny_bundle


class Handler(BaseHTTPRequestHandler):
    """Serve `server.files`. `server.cut` ends each answer half-way."""

    def do_GET(self):
        self.server.requests.append(self.path)
        content = self.server.files.get(self.path)
        if content is None:
            return self.send_error(404)
        self.send_response(200)
        if self.server.states_length:
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if self.server.cut else content)

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published") / "tiny"
    write_tiny_bundle(folder)
    pack(folder, folder.with_suffix(".zip"), "tiny")
    return folder


@pytest.fixture
def server(published):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {"/tiny.zip": published.with_suffix(".zip").read_bytes()}
        server.requests, server.cut, server.states_length = [], False, True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CLINMORPH_BUNDLES", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "cache").mkdir()
    return tmp_path / "cache"


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def with_entry(content, entry, data=b"x"):
    buffer = io.BytesIO(content)
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(entry, data)
    return buffer.getvalue()


def test_a_download_is_installed_listed_and_cached(server, published, cache, run_cli):
    command = "bundle", "download", f"{server.url}/tiny.zip", "--sha256", sha256(server.files["/tiny.zip"])
    status, output, progress = run_cli(*command)
    assert (status, output.strip()) == (0, str(cache / "tiny"))
    assert "tiny.zip" in progress and "kB" in progress
    for file in catalogue.BUNDLE_FILES:
        assert (find_bundle("tiny") / file).read_bytes() == (published / file).read_bytes()
    assert str(cache / "tiny") in run_cli("bundle", "list")[1]
    assert "Already installed" in run_cli(*command)[2]
    assert len(server.requests) == 1


def test_a_damaged_copy_is_fetched_again(server, published, cache, run_cli):
    run_cli("bundle", "download", f"{server.url}/tiny.zip")
    (cache / "tiny/models/model.pt").write_bytes(b"damaged")
    assert run_cli("bundle", "download", f"{server.url}/tiny.zip")[0] == 0
    assert (cache / "tiny/models/model.pt").read_bytes() == (published / "models/model.pt").read_bytes()


def test_a_wrong_hash_installs_nothing(server, cache, run_cli):
    status, _, error = run_cli("bundle", "download", f"{server.url}/tiny.zip", "--sha256", "0" * 64)
    assert status == 2
    assert sha256(server.files["/tiny.zip"]) in error
    assert not any(cache.iterdir())


def test_the_cache_does_not_excuse_a_wrong_hash(server, run_cli):
    run_cli("bundle", "download", f"{server.url}/tiny.zip")
    assert run_cli("bundle", "download", f"{server.url}/tiny.zip", "--sha256", "0" * 64)[0] == 2


@pytest.mark.parametrize(("states_length", "message"), [(True, "was cut"), (False, "not a whole")])
def test_a_cut_connection_installs_nothing(server, cache, run_cli, states_length, message):
    server.cut, server.states_length = True, states_length
    status, _, error = run_cli("bundle", "download", f"{server.url}/tiny.zip")
    assert status != 0
    assert message in error
    assert not any(cache.iterdir())


def test_a_failed_update_keeps_the_installed_copy(server, cache, run_cli):
    run_cli("bundle", "download", f"{server.url}/tiny.zip")
    server.cut = True
    assert run_cli("bundle", "download", f"{server.url}/tiny.zip", "--force")[0] == 1
    assert [path.name for path in cache.iterdir()] == ["tiny"]
    assert run_cli("bundle", "verify", "tiny")[0] == 0


@pytest.mark.parametrize("name", ["tiny/../../../escaped", "{tmp}/escaped", "tiny\\..\\..\\escaped"])
def test_an_archive_that_escapes_is_refused(server, cache, tmp_path, run_cli, name):
    server.files["/tiny.zip"] = with_entry(server.files["/tiny.zip"], name.format(tmp=tmp_path))
    status, _, error = run_cli("bundle", "download", f"{server.url}/tiny.zip")
    assert status == 2
    assert "outside the bundle's folder" in error
    assert list(tmp_path.rglob("*")) == [cache]


def test_a_link_is_refused(server, tmp_path, run_cli):
    link = zipfile.ZipInfo("tiny/link")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    server.files["/tiny.zip"] = with_entry(server.files["/tiny.zip"], link, str(tmp_path))
    assert "a link" in run_cli("bundle", "download", f"{server.url}/tiny.zip")[2]


def test_the_size_limit_holds_packed_and_unpacked(server, cache, run_cli):
    server.files["/tiny.zip"] = with_entry(server.files["/tiny.zip"], "tiny/zeros", bytes(3_000_000))
    assert "unpacks to 3." in run_cli("bundle", "download", f"{server.url}/tiny.zip", "--max-mb", 2)[2]
    server.states_length = False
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


def test_a_missing_file_is_reported_without_its_signed_query(server, run_cli):
    status, _, error = run_cli("bundle", "download", f"{server.url}/none.zip?signature=secret")
    assert status == 2
    assert "404" in error and "secret" not in error


def test_an_exported_zip_holds_the_bundle_and_no_cached_scan(tmp_path, run_cli):
    write_tiny_bundle(tmp_path / "tuned")
    (tmp_path / "tuned/patient.npz").write_bytes(b"private")
    status, output, _ = run_cli("bundle", "export", tmp_path / "tuned", "-o", tmp_path / "shared.zip")
    assert status == 0
    assert output.split()[0] == sha256((tmp_path / "shared.zip").read_bytes())
    with zipfile.ZipFile(tmp_path / "shared.zip") as archive:
        assert archive.namelist() == [f"shared/{file}" for file in catalogue.BUNDLE_FILES]
    assert run_cli("bundle", "download", tmp_path / "shared.zip")[0] == 0
    assert run_cli("bundle", "verify", "shared")[0] == 0
