"""A bundle as a zip with one top folder, the form that `monai.bundle.download` takes."""

import os
import stat
import zipfile
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io import archives
from clinmorph.io.atomic import whole_file
from clinmorph.zoo.catalogue import METADATA, files_of, is_bundle_name
from clinmorph.zoo.fetching import PAST_THE_LIMIT

_MAX_FILES = 1000


def pack(folder: Path, path: str | os.PathLike[str], name: str) -> None:
    """Zip the bundle's own files, the same bytes each time.

    Nothing else goes in: a fine-tuned bundle's folder also holds cached scans and pictures of them.
    """
    with whole_file(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for file in files_of(folder):
            entry = zipfile.ZipInfo(f"{name}/{file}")
            entry.external_attr = (stat.S_IFREG | 0o644) << 16
            archive.writestr(entry, (folder / file).read_bytes(), zipfile.ZIP_DEFLATED)


def unpack(path: Path, into: Path, max_bytes: int, source: object) -> Path:
    """Unpack below `into`, and return the bundle's folder. `source` names the archive in messages."""
    files = archives.unpack(
        path, into, max_bytes=max_bytes, max_files=_MAX_FILES, name=source, advice=PAST_THE_LIMIT
    )
    top, *others = {file.parts[0] for file in files} or {""}
    if others or not is_bundle_name(top) or not (into / top / METADATA).is_file():
        raise InputError(f"{source} is not a bundle's zip, which has one top folder that holds {METADATA}.")
    return into / top
