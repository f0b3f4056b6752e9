"""Downloads through `huggingface_hub`, from local servers that answer as the hub and its storage do."""

import hashlib
import json
import socket

import pytest
from huggingface_hub import constants

from clinmorph.zoo import catalogue
from tests.loopback import serving
from tests.zoo_fixtures import write_tiny_bundle

COMMIT, TOKEN = "c" * 40, "made-up-token"
INFO, TREE = "/api/models/owner/tiny/revision/v1", f"/api/models/owner/tiny/tree/{COMMIT}"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    write_tiny_bundle(folder)
    return {file: (folder / file).read_bytes() for file in catalogue.BUNDLE_FILES}


@pytest.fixture
def storage(files):
    with serving() as server:
        server.answers["/weights"] = 200, {}, files[catalogue.WEIGHTS]
        yield server


@pytest.fixture(autouse=True)
def hub(files, storage, tmp_path, monkeypatch):
    """A private repository. Small files redirect within the hub, and the weights to another server."""
    with serving(f"Bearer {TOKEN}") as server:
        for file, body in files.items():
            named = {"X-Repo-Commit": COMMIT, "ETag": hashlib.sha256(body).hexdigest()}
            server.answers[f"/api/resolve-cache/{file}"] = 200, named, body
            redirect = {"Location": f"/api/resolve-cache/{file}"}
            if file == catalogue.WEIGHTS:
                linked = {"X-Linked-Etag": named["ETag"], "X-Linked-Size": len(body)}
                redirect = {**named, **linked, "Location": f"{storage.url}/weights"}
            server.answers[f"/owner/tiny/resolve/{COMMIT}/{file}"] = 302, redirect, b""
        list_files(server, [*files, "other.bin"])
        variables = {"HF_ENDPOINT": server.url, "HF_HUB_DISABLE_TELEMETRY": "1"}
        for name, value in {**variables, "CLINMORPH_BUNDLES": str(tmp_path / "cache")}.items():
            monkeypatch.setenv(name, value)
        for name in ("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"):
            monkeypatch.delenv(name, raising=False)
        # The client read these from the environment when it was imported.
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        for name in ("HF_TOKEN_PATH", "HF_STORED_TOKENS_PATH", "HF_HUB_CACHE"):
            monkeypatch.setattr(constants, name, str(tmp_path / name))
        (tmp_path / "HF_TOKEN_PATH").write_text(f"{TOKEN}\n")  # as `hf auth login` leaves it

        def only_here(host, *arguments, look_up=socket.getaddrinfo, **options):
            assert host == "127.0.0.1"
            return look_up(host, *arguments, **options)

        monkeypatch.setattr(socket, "getaddrinfo", only_here)
        yield server


def list_files(hub, names):
    info = {"id": "owner/tiny", "sha": COMMIT, "siblings": [{"rfilename": name} for name in names]}
    tree = [{"type": "file", "path": name, "size": 1, "oid": "0" * 40} for name in names]
    hub.answers[TREE] = json.dumps(tree).encode()
    hub.answers[INFO] = hub.answers[INFO.replace("v1", COMMIT)] = json.dumps(info).encode()


def download(run_cli, *options):
    status, _, error = run_cli("bundle", "download", "owner/tiny@v1", *options)
    return status, error


@pytest.mark.parametrize("login", ["stored", "variable"])
def test_the_token_goes_to_the_hub_and_not_to_its_storage(
    run_cli, files, hub, storage, tmp_path, monkeypatch, login
):
    if login == "variable":
        (tmp_path / "HF_TOKEN_PATH").unlink()
        monkeypatch.setenv("HF_TOKEN", f" {TOKEN}\n")
    status, error = download(run_cli, "--sha256", hashlib.sha256(files[catalogue.WEIGHTS]).hexdigest())
    assert status == 0, error
    folder = tmp_path / "cache/tiny"
    installed = {
        str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }
    assert (
        installed.pop(".download.json") and installed.pop(".clinmorph/download.json") and installed == files
    )
    assert ("GET", "/api/resolve-cache/LICENSE", f"Bearer {TOKEN}") in hub.requests
    assert storage.requests == [("GET", "/weights", None)]
    assert sum("/v1" in path for _, path, _ in hub.requests) == 1  # the rest come from that commit


@pytest.mark.parametrize("busy", [429, 503])
@pytest.mark.parametrize("step", ["commit", "size", "weights"])
def test_one_busy_answer_does_not_end_a_download(run_cli, hub, storage, monkeypatch, step, busy):
    monkeypatch.setattr("time.sleep", lambda _: None)
    server, *request = {
        "commit": (hub, "GET", INFO),
        "size": (hub, "HEAD", "/api/resolve-cache/LICENSE"),
        "weights": (storage, "GET", "/weights"),
    }[step]
    server.once[tuple(request)] = busy
    status, error = download(run_cli)
    assert status == 0 and not server.once, error


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        ("no login", 2, "hf auth login"),
        ("other hash", 2, "not the expected"),
        ("altered", 2, "the metadata states"),
        ("missing", 2, "it has no docs/README.md"),
        ("large", 2, "size limit"),
        ("larger than stated", 2, "size limit"),
        ("short", 1, "cannot be downloaded"),
    ],
)
def test_a_failure_installs_nothing(run_cli, files, hub, storage, tmp_path, fault, status, message):
    weights = files[catalogue.WEIGHTS]
    served = {"altered": weights[:-1] + b"!", "larger than stated": bytes(2_000_000), "short": weights[:99]}
    storage.answers["/weights"] = 200, {}, served.get(fault, weights)
    if fault == "no login":
        (tmp_path / "HF_TOKEN_PATH").unlink()
    if fault == "missing":
        list_files(hub, files.keys() - {catalogue.CARD})
    options = {"other hash": ["--sha256", "0" * 64], "large": ["--max-mb", len(weights) / 1e6]}
    found, error = download(run_cli, *options.get(fault, ["--max-mb", 1]))
    assert found == status and message in error.splitlines()[-1]
    assert not any((tmp_path / "cache").iterdir())
    assert fault != "large" or not storage.requests
