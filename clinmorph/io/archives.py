"""A zipped export, unpacked into a temporary folder for as long as it is being read."""

import os
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from clinmorph.errors import InputError
from clinmorph.io import formats
from clinmorph.io.raw import ChoiceNeeded, damaged

MAX_UNPACKED_BYTES = 2**31
MAX_FILES = 50_000

_END_RECORD, _LONGEST_END_BYTES = b"PK\x05\x06", 22 + 65_535
_IS_ENCRYPTED = 0x1
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_SAMPLE = 50
_LONGEST_NAME = 60  # characters: 240 bytes at worst


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the archive's DICOM folder, or its only image. The block's errors name the archive instead."""
    with tempfile.TemporaryDirectory(prefix="clinmorph-") as scratch:
        _unpack(path, Path(scratch))
        content = _content(path, Path(scratch))
        try:
            yield content
        except ChoiceNeeded as choice:
            choice.problem = choice.problem.replace(str(content), str(path))
            raise
        except InputError as error:
            raise InputError(str(error).replace(str(content), str(path))) from None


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
                raise InputError(
                    f"{name} unpacks to {size / 1e6:,.1f} MB, past the limit of {max_bytes / 1e6:,g} MB. {advice}".strip()
                )
            if any(entry.flag_bits & _IS_ENCRYPTED for entry in entries):
                raise InputError(f"{name} needs a password. Unpack it yourself.")
            # With bzip2 or LZMA, one small block can fill the memory before that size is checked.
            if any(entry.compress_type not in _METHODS for entry in entries):
                raise InputError(f"{name} is compressed by a method other than deflate. Unpack it yourself.")
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError) as error:
        raise InputError(f"{name} is cut short or damaged: it is not a whole, readable zip file.") from error


def unpack(
    path: Path, into: Path, *, max_bytes: int, max_files: int, name: object = None, advice: str = ""
) -> list[PurePosixPath]:
    """Write the archive's plain files below `into`, and list them. For the arguments, see `open_zip`.

    It is for bundles. Scans are read in place, so that no run can leave a patient's files behind.
    """
    name = name or path
    with open_zip(path, max_bytes=max_bytes, max_files=max_files, name=name, advice=advice) as archive:
        places = {entry: _safe_place(entry, name) for entry in archive.infolist()}
        files = {e: place for e, place in places.items() if not e.is_dir() and "__MACOSX" not in place.parts}
        try:
            for entry, place in files.items():
                (into / place).parent.mkdir(parents=True, exist_ok=True)
                with archive.open(entry) as packed, (into / place).open("xb") as plain:
                    shutil.copyfileobj(packed, plain)
        except (FileExistsError, NotADirectoryError) as error:
            raise InputError(f"{name} holds two files of one name.") from error
    return list(files.values())


def _safe_place(entry: zipfile.ZipInfo, name: object) -> PurePosixPath:
    place = PurePosixPath(entry.filename)
    if place.is_absolute() or not place.parts or ".." in place.parts or set(entry.filename) & set("\\:"):
        raise InputError(f"{name} holds {entry.filename!r}, which would land outside its folder.")
    if stat.S_IFMT(entry.external_attr >> 16) not in (0, stat.S_IFREG, stat.S_IFDIR):
        raise InputError(
            f"{name} holds {entry.filename!r}, a link or a device. Only plain files are unpacked."
        )
    return place


def holds_scan(path: Path) -> bool:
    """Whether a sample of a zip file's entries has DICOM or a volume. One too large to list may have."""
    try:
        if _stated_count(path) > MAX_FILES:
            return True
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if entry.compress_type in _METHODS]
            if any(formats.image_suffix(Path(e.filename)) in formats.VOLUME_SUFFIXES for e in entries):
                return True
            sample = entries[:: 1 + len(entries) // _SAMPLE]
            return any(
                formats.starts_as_dicom(archive.open(e).read(formats.DICOM_START_BYTES)) for e in sample
            )
    except Exception:  # reading it will say what is wrong with it
        return False


def _unpack(path: Path, scratch: Path) -> None:
    """Folders get numbers for names, so no entry can lead out of `scratch`. Links become plain files."""
    _check_count(path, _stated_count(path))
    try:
        with zipfile.ZipFile(path) as archive:
            _check_entries(path, archive.infolist())
            folders: dict[PurePosixPath, Path] = {}
            for number, entry in enumerate(archive.infolist()):
                name = PurePosixPath(entry.filename.replace("\\", "/"))
                is_hidden = formats.is_hidden(Path(name.name)) or "__MACOSX" in name.parts
                if not entry.file_size or not name.name or is_hidden:
                    continue
                folder = folders.setdefault(name.parent, scratch / str(len(folders)))
                folder.mkdir(exist_ok=True)
                file = folder / name.name.replace(":", "_")[-_LONGEST_NAME:]
                if file.exists():  # flat exports repeat names
                    file = file.with_name(f"{number}_{file.name}")
                with archive.open(entry) as packed, file.open("wb") as plain:
                    shutil.copyfileobj(packed, plain)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError) as error:
        raise damaged(str(path)) from error
    except OSError as error:
        raise InputError(
            f"{path} could not be unpacked: {error.strerror}. Set TMPDIR to a folder with room for it."
        ) from error


def _stated_count(path: Path) -> int:
    """From the archive's last record: merely listing a million entries would take many seconds."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_END_BYTES))
        ending, found, record = file.read().rpartition(_END_RECORD)
    _, is_zip64, long_record = ending[-128:].rpartition(b"PK\x06\x06")
    return int.from_bytes(long_record[28:36] if is_zip64 else record[6:8], "little") if found else 0


def _check_count(path: Path, count: int) -> None:
    if count > MAX_FILES:
        raise InputError(f"{path} holds {count:,} files, and the limit is {MAX_FILES:,}. Unpack it yourself.")


def _check_entries(path: Path, entries: list[zipfile.ZipInfo]) -> None:
    _check_count(path, len(entries))
    # zipfile never inflates an entry past its stated size, so the sum is a true bound.
    size = sum(entry.file_size for entry in entries)
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:.1f} GiB, and the limit is {MAX_UNPACKED_BYTES / 2**30:g} GiB. "
            "Unpack it yourself."
        )
    if any(entry.flag_bits & _IS_ENCRYPTED for entry in entries):
        raise InputError(f"{path} needs a password. Unpack it yourself.")
    # With bzip2 or LZMA, one small block can fill the memory before that size is checked.
    if any(entry.compress_type not in _METHODS for entry in entries):
        raise InputError(f"{path} is compressed by another method than deflate. Unpack it yourself.")


def _content(path: Path, scratch: Path) -> Path:
    files = list(formats.files_under(scratch))
    if any(map(formats.is_dicom_file, files)):
        return scratch
    images = [
        file
        for file in files
        if formats.image_suffix(file) in formats.VOLUME_SUFFIXES and not formats.is_second_of_pair(file)
    ]
    if len(images) > 1:
        raise InputError(f"{path} holds {len(images)} images. Unpack it, and give one of them or the folder.")
    if not images:
        nested = ", only further archives. Unpack it" * any(map(formats.archive_suffix, files))
        raise InputError(f"{path} holds neither DICOM files nor a volume{nested}.")
    (image,) = images
    is_whole = formats.image_suffix(image) not in formats.ITK_SUFFIXES or formats.has_own_data(image)
    if formats.is_zip(image) or not is_whole:
        raise InputError(f"{path} holds an image whose voxels are in a further file. Unpack it.")
    return image
