"""Zip files that are within limits, and a scan's export, which is read in place."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io import formats
from clinmorph.io.members import Member

MAX_UNPACKED_BYTES = 2**31
MAX_FILES = 50_000

_END_RECORD, _LONGEST_END_BYTES = b"PK\x05\x06", 22 + 65_535
_IS_ENCRYPTED = 0x1
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_SAMPLE = 50


@contextmanager
def open_zip(
    path: Path, *, max_bytes: int, max_files: int, name: object = None, advice: str = ""
) -> Iterator[zipfile.ZipFile]:
    """The archive, once it is known to be within the limits. Damage met in the block is an `InputError`.

    Args:
        name: what messages call it, if not its path.
        advice: the way past `max_bytes`, as a sentence.
    """
    name = name or path
    try:
        if (count := _stated_count(path)) > max_files:
            raise InputError(f"{name} holds {count:,} files, and the limit is {max_files:,}.")
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
            if len(entries) > max_files:
                raise InputError(f"{name} holds {len(entries):,} files, and the limit is {max_files:,}.")
            # zipfile never inflates an entry past its stated size, so the sum is a true bound.
            if (size := sum(entry.file_size for entry in entries)) > max_bytes:
                fault = f"{name} unpacks to {size / 1e6:,.1f} MB, past the limit of {max_bytes / 1e6:,g} MB."
                raise InputError(f"{fault} {advice}".strip())
            if any(entry.flag_bits & _IS_ENCRYPTED for entry in entries):
                raise InputError(f"{name} needs a password. Unpack it yourself.")
            # With bzip2 or LZMA, one small block can fill the memory before that size is checked.
            if any(entry.compress_type not in _METHODS for entry in entries):
                raise InputError(f"{name} is compressed by a method other than deflate. Unpack it yourself.")
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError) as error:
        raise InputError(f"{name} is cut short or damaged: it is not a whole, readable zip file.") from error


@contextmanager
def zipped_files(path: Path) -> Iterator[list[Member]]:
    """The files of a scan's export, whatever their names."""
    advice = "Unpack it yourself."
    with open_zip(path, max_bytes=MAX_UNPACKED_BYTES, max_files=MAX_FILES, advice=advice) as archive:
        yield [Member(archive, entry) for entry in archive.infolist() if not entry.filename.endswith("/")]


def only_image(path: Path, files: list[Member]) -> Member:
    images = [file for file in files if _is_volume(file) and not formats.is_second_of_pair(file)]
    if len(images) > 1:
        raise InputError(f"{path} holds {len(images)} images. Unpack it, and give one of them or the folder.")
    if not images:
        nested = ", only further archives. Unpack it" * any(map(formats.archive_suffix, files))
        raise InputError(f"{path} holds neither DICOM files nor a volume{nested}.")
    return images[0]


def holds_scan(path: Path) -> bool:
    """Whether a sample of a zip file's entries has DICOM or a volume. One too large to list may have."""
    try:
        if _stated_count(path) > MAX_FILES:
            return True
        with zipfile.ZipFile(path) as archive:
            files = [Member(archive, e) for e in archive.infolist() if e.compress_type in _METHODS]
            sample = files[:: 1 + len(files) // _SAMPLE]
            return any(map(_is_volume, files)) or any(map(formats.is_dicom, sample))
    except Exception:  # reading it will say what is wrong with it
        return False


def _is_volume(file: Member) -> bool:
    return formats.image_suffix(file) in formats.VOLUME_SUFFIXES and not formats.is_hidden(file)


def _stated_count(path: Path) -> int:
    """From the archive's last record: merely listing a million entries would take many seconds."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_END_BYTES))
        ending, found, record = file.read().rpartition(_END_RECORD)
    _, is_zip64, long_record = ending[-128:].rpartition(b"PK\x06\x06")
    return int.from_bytes(long_record[28:36] if is_zip64 else record[6:8], "little") if found else 0
