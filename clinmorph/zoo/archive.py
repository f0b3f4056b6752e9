"""A bundle as a zip with one top folder, the form that `monai.bundle.download` takes."""

import os
import stat
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.zoo.catalogue import METADATA, files_of, is_bundle_name

_MAX_ENTRIES = 1000
_BLOCK_BYTES = 1 << 20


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
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
            if len(entries) > _MAX_ENTRIES:
                raise InputError(f"{source} holds {len(entries)} files; a bundle has at most {_MAX_ENTRIES}.")
            paths = [_safe_path(entry, source) for entry in entries]
            # zipfile never returns more of an entry than its stated size, so the sum is a true bound.
            size = sum(entry.file_size for entry in entries)
            if size > max_bytes:
                raise InputError(
                    f"{source} unpacks to {size / 1e6:.1f} MB, past the limit of {max_bytes / 1e6:g} MB. "
                    "If you trust it, raise --max-mb."
                )
            top = _top_folder(paths, source)
            for entry, relative in zip(entries, paths, strict=True):
                if entry.is_dir() or relative.parts[0] != top:
                    continue
                (into / relative).parent.mkdir(parents=True, exist_ok=True)
                with archive.open(entry) as packed, (into / relative).open("xb") as unpacked:
                    while block := packed.read(_BLOCK_BYTES):
                        unpacked.write(block)
    except (FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{source} holds two files of one name.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{source} is not a whole, readable zip file: {error}") from error
    return into / top


def _safe_path(entry: zipfile.ZipInfo, source: object) -> PurePosixPath:
    path = PurePosixPath(entry.filename)
    if path.is_absolute() or not path.parts or ".." in path.parts or set(entry.filename) & set("\\:"):
        raise InputError(f"{source} holds {entry.filename!r}, which would land outside the bundle's folder.")
    if stat.S_IFMT(entry.external_attr >> 16) not in (0, stat.S_IFREG, stat.S_IFDIR):
        raise InputError(f"{source} holds {entry.filename!r}, a link or a device. A bundle has plain files.")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile expands a block of bzip2 or LZMA in memory, however large it turns out.
        raise InputError(
            f"{source} is compressed by a method other than deflate. Zip it again with the default."
        )
    return path


def _top_folder(paths: list[PurePosixPath], source: object) -> str:
    tops = {path.parts[0] for path in paths} - {"__MACOSX"}
    top = next(iter(tops), "")
    if len(tops) != 1 or not is_bundle_name(top) or PurePosixPath(top, METADATA) not in paths:
        raise InputError(f"{source} is not a bundle's zip, which has one top folder that holds {METADATA}.")
    return top
