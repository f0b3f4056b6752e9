"""Install a bundle from a zip or a Hugging Face repository, whole or not at all.

A download is unpacked aside, verified, and renamed into place, so a failure keeps an earlier copy. An archive
with a link, or with a path that leaves its folder, is refused. A repository's ONNX file is made anew from its
weights, because the hash covers those alone.
"""

import hashlib
import json
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from urllib.request import url2pathname

from clinmorph.errors import InputError
from clinmorph.io.atomic import scratch_in
from clinmorph.io.ownership import LISTS, Output
from clinmorph.zoo import catalogue
from clinmorph.zoo.archive import unpack
from clinmorph.zoo.fetching import Progress, fetch, shown_url
from clinmorph.zoo.hub import fetch_repository
from clinmorph.zoo.model import Model
from clinmorph.zoo.models import MODELS
from clinmorph.zoo.onnx_files import write_onnx
from clinmorph.zoo.verification import verify_bundle
from clinmorph.zoo.weights import file_sha256

RECEIPT = ".download.json"
_REPOSITORY = re.compile(r"(?:hf://|hf:|https://huggingface\.co/)?(\w[\w.-]*/\w[\w.-]*)(?:@(\w[\w./-]*))?/?")


@dataclass(frozen=True)
class Installed:
    """`sha256` is of the zip, or of a repository's weights."""

    folder: Path
    sha256: str
    was_cached: bool = False


def download_bundle(
    source: str,
    sha256: str | None = None,
    *,
    name: str | None = None,
    into: Path | None = None,
    max_mb: float,
    force: bool = False,
    overwrite: bool = False,
    progress: Progress = lambda name, received, total: None,
) -> Installed:
    """Install a zip, by URL or path, or the repository `owner/name[@revision]`, as `into/name`.

    The weights are always checked against the hash in the bundle's metadata. `sha256`, which the user
    got from the publisher, also proves the source: it is that of the zip, or of a repository's weights.
    `force` replaces an earlier download, but only `overwrite` a file that the user has changed.
    """
    if sha256 is not None and not re.fullmatch(r"[0-9a-fA-F]{64}", sha256):
        raise InputError(f"--sha256 takes 64 hexadecimal digits, not {sha256!r}.")
    if name is not None and not catalogue.is_bundle_name(name):
        raise InputError(f"{name!r} cannot name a bundle: use letters, digits, '.', '_' and '-'.")
    if not 0 < max_mb < float("inf"):
        raise InputError(f"--max-mb is a positive number, not {max_mb}.")
    sha256, into = sha256 and sha256.lower(), into or catalogue.download_folder()
    if source.startswith("file://"):
        source = url2pathname(source.removeprefix("file://"))
    if os.path.isfile(source) and sha256 is None:
        sha256 = file_sha256(Path(source))  # so that a file that changed is not taken for its cached copy
    source_key = hashlib.sha256(source.encode(errors="replace")).hexdigest()  # an address may hold a secret
    if not (force or overwrite) and (cached := _cached(into, source_key, sha256, name)):
        return cached

    with scratch_in(into, into) as scratch:
        scratch.mkdir()
        fetched, digest = _fetch_bundle(source, sha256, scratch, int(max_mb * 1e6), progress)
        try:
            verify_bundle(fetched)
        except InputError as error:
            reason = (
                str(error).replace(f"{fetched.resolve()}{os.sep}", "").replace(str(fetched.resolve()), "it")
            )
            raise InputError(f"The download is not a usable bundle: {reason}") from error
        _add_onnx(fetched)
        receipt = {"source_key": source_key, "sha256": digest, "own_name": fetched.name}
        (fetched / RECEIPT).write_text(json.dumps(receipt), encoding="utf-8")
        output = Output(into / (name or fetched.name), "download", overwrite)
        _check_place(output, force)
        with output.replacing(marker=catalogue.METADATA) as partial:
            shutil.copytree(fetched, partial, dirs_exist_ok=True, ignore=shutil.ignore_patterns(LISTS))
        return Installed(output.folder, digest)


def _cached(into: Path, source_key: str, sha256: str | None, name: str | None) -> Installed | None:
    for path in sorted(into.glob(f"*/{RECEIPT}")):
        try:
            receipt = catalogue.read_json(path)
            is_same = receipt["sha256"] == sha256 if sha256 else receipt["source_key"] == source_key
            if is_same and path.parent.name == (name or receipt["own_name"]):
                verify_bundle(path.parent)
                return Installed(path.parent, receipt["sha256"], was_cached=True)
        except (InputError, KeyError):
            continue  # a copy that is not whole is fetched again
    return None


def _fetch_bundle(
    source: str, sha256: str | None, scratch: Path, max_bytes: int, progress: Progress
) -> tuple[Path, str]:
    repository = _REPOSITORY.fullmatch(source)
    if os.path.isfile(source):
        archive, shown = Path(source), source
    elif repository and not source.endswith(".zip"):
        folder = scratch / catalogue.as_bundle_name(repository[1].split("/")[1])
        fetch_repository(repository[1], repository[2] or "main", folder, max_bytes, progress)
        digest = file_sha256(folder / catalogue.WEIGHTS)
        _check_hash(f"{catalogue.WEIGHTS} of {source}", digest, sha256)
        return folder, digest
    elif source.startswith(("https://", "http://")):
        archive, shown = scratch / ".bundle.zip", shown_url(source)
        fetch(source, archive, max_bytes, progress)
    else:
        raise InputError(f"{source} is not a URL, a zip file, or a Hugging Face repository (owner/name).")
    digest = file_sha256(archive)
    _check_hash(shown, digest, sha256)
    return unpack(archive, scratch, max_bytes, shown), digest


def _add_onnx(folder: Path) -> None:
    """A repository's hash covers its weights alone, so its ONNX file is made here and not fetched."""
    model = Model.load(folder)
    if MODELS[model.kind].has_onnx and not (folder / catalogue.ONNX).exists():
        write_onnx(folder, model.network, model.input_shape)


def _check_hash(shown: str, digest: str, expected: str | None) -> None:
    if expected not in (None, digest):
        raise InputError(f"{shown} has SHA-256 {digest}, not the expected {expected}. Nothing was installed.")


def _check_place(output: Output, force: bool) -> None:
    folder = output.folder
    if folder.parent == catalogue.download_folder() and (catalogue.SHIPPED_FOLDER / folder.name).is_dir():
        raise InputError(f"A bundle named {folder.name} ships with clinmorph. Choose another with --name.")
    if output.overwrite or not folder.exists():
        return
    if not (output.names or (folder / RECEIPT).is_file()):
        raise InputError(f"{folder} exists and is not a download. Choose another name with --name.")
    try:
        verify_bundle(folder)
    except InputError:
        return
    if not force:
        raise InputError(f"{folder} holds another download. Replace it with --force, or choose a --name.")
