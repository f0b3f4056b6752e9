"""A bundle as a zip with one top folder, the form that `monai.bundle.download` takes."""

import os
import shutil
import stat
import zipfile
from pathlib import Path, PurePosixPath

from clinmorph.errors import InputError
from clinmorph.io.archives import open_zip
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
    with open_zip(
        path, max_bytes=max_bytes, max_files=_MAX_FILES, name=source, advice=PAST_THE_LIMIT
    ) as archive:
        places = {entry: _safe_place(entry, source) for entry in archive.infolist()}
        files = {e: place for e, place in places.items() if not e.is_dir() and "__MACOSX" not in place.parts}
        try:
            for entry, place in files.items():
                (into / place).parent.mkdir(parents=True, exist_ok=True)
                with archive.open(entry) as packed, (into / place).open("xb") as plain:
                    shutil.copyfileobj(packed, plain)
        except (FileExistsError, NotADirectoryError) as error:
            raise InputError(f"{source} holds two files of one name.") from error
    top, *others = {place.parts[0] for place in files.values()} or {""}
    if others or not is_bundle_name(top) or not (into / top / METADATA).is_file():
        raise InputError(f"{source} is not a bundle's zip, which has one top folder that holds {METADATA}.")
    return into / top


def _safe_place(entry: zipfile.ZipInfo, source: object) -> PurePosixPath:
    place, holds = PurePosixPath(entry.filename), f"{source} holds {entry.filename!r}"
    if place.is_absolute() or not place.parts or ".." in place.parts or set(entry.filename) & set("\\:"):
        raise InputError(f"{holds}, which would land outside its folder.")
    if stat.S_IFMT(entry.external_attr >> 16) not in (0, stat.S_IFREG, stat.S_IFDIR):
        raise InputError(f"{holds}, a link or a device. Only plain files are unpacked.")
    return place
