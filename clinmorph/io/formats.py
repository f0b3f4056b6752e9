"""Tell what a file is, without importing its reader."""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io.members import File

NIBABEL_SUFFIXES = (
    ".nii.gz",
    ".nii.bz2",
    ".nii",
    ".hdr.gz",
    ".img.gz",
    ".hdr",
    ".img",
    ".mgz",
    ".mgh",
    ".voi",
)
ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
VOLUME_SUFFIXES = (*NIBABEL_SUFFIXES, *ITK_SUFFIXES)
UNREAD_SUFFIXES = (".mnc", ".mnc.gz", ".par", ".head", ".mif", ".mif.gz", ".gipl", ".vtk", ".dcm.gz")
MAX_FOLDER_DEPTH = 64

_DICOM_START_BYTES = 132
_IMAGE_SUFFIXES = (*VOLUME_SUFFIXES, *PICTURE_SUFFIXES)
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".7z", ".rar", ".iso")


def image_suffix(path: File) -> str:
    """The image extension in lower case, such as `.nii.gz`, or an empty string."""
    name = path.name.lower()
    return next((suffix for suffix in _IMAGE_SUFFIXES if name.endswith(suffix)), "")


def archive_suffix(path: File) -> str:
    return next((suffix for suffix in _ARCHIVE_SUFFIXES if path.name.lower().endswith(suffix)), "")


def image_stem(path: File) -> str:
    """The name without its image extension."""
    name = path.name.lower()
    ends = (".seg.nrrd", image_suffix(path), ".dcm", ".zip")
    return path.name[: len(path.name) - next((len(end) for end in ends if end and name.endswith(end)), 0)]


def sibling(path: File, suffixes: tuple[str, ...]) -> File | None:
    """The file of the same stem with one of the extensions, in either case."""
    names = (image_stem(path) + spelled for suffix in suffixes for spelled in (suffix, suffix.upper()))
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def is_second_of_pair(path: File) -> bool:
    return image_suffix(path).startswith(".img") and bool(sibling(path, (".hdr", ".hdr.gz")))


def is_zip(path: Path) -> bool:
    return not is_second_of_pair(path) and (archive_suffix(path) == ".zip" or _start(path, 4) == b"PK\3\4")


def is_dicom_file(path: File) -> bool:
    """Some archives name DICOM files `.img`; the voxels of an Analyze pair may start with any bytes."""
    return not is_second_of_pair(path) and is_dicom(path)


def is_dicom(path: File) -> bool:
    """By content, as archives give DICOM files any name."""
    start = _start(path, _DICOM_START_BYTES)
    # Old exports have no preamble, and start with an early element of group 2 or 8.
    is_bare = len(start) == _DICOM_START_BYTES and start[:2] in (b"\x02\x00", b"\x08\x00") and start[3] == 0
    return start[128:] == b"DICM" or is_bare


def is_lost_slice(path: File) -> bool:
    """Whether a file that is no DICOM was meant to be: by its extension, or as a numbered blank."""
    is_numbered = re.search(r"\d", path.name) and not _start(path, 1)
    return not is_hidden(path) and bool(is_numbered or path.name.lower().endswith((".dcm", ".ima")))


def _start(path: File, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error):
        return b""


def is_hidden(path: File) -> bool:
    return path.name.startswith((".", "__MACOSX", "lost+found"))


def files_under(folder: Path, with_hidden: bool = False) -> Iterator[Path]:
    """Every regular file, at any depth, in a fixed order."""
    seen = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        status = os.stat(root)
        if (identity := (status.st_dev, status.st_ino)) in seen:
            folders.clear()
            continue
        seen.add(identity)
        if len(Path(root).parts) - len(folder.parts) > MAX_FOLDER_DEPTH:
            raise InputError(f"{folder} has folders nested over {MAX_FOLDER_DEPTH} deep, which is the limit.")
        folders[:] = sorted(name for name in folders if with_hidden or not is_hidden(Path(name)))
        paths = (Path(root, name) for name in sorted(names))
        yield from (path for path in paths if (with_hidden or not is_hidden(path)) and path.is_file())


def text_header(path: File) -> str:
    """The header of an NRRD or MetaImage file, one character a byte."""
    with path.open("rb") as file:
        start = file.read(1 << 20).decode("latin-1")
    end = re.search(r"\n\r?\n" if start.startswith("NRRD") else r"ElementDataFile *=.*\n", start)
    return start[: end.end()] if end else start


def data_file_line(header: str) -> re.Match[str] | None:
    """The line of an NRRD or MetaImage header that names another file for its voxels, and that name."""
    return re.search(
        r"^[ \t]*(?:data ?file|ElementDataFile) *[:=](?! *LOCAL\s) *(.*?)[ \r]*$\n?", header, re.I | re.M
    )


def files_of(path: Path) -> list[Path]:
    """Every file that reading the image at `path` depends on. In a folder, those that could be DICOM."""
    if path.is_dir():
        others = (".json", ".html", ".csv", ".txt", *(s for s in _IMAGE_SUFFIXES if s != ".img"))

        def is_likely(file: Path) -> bool:
            is_shown = not any(is_hidden(Path(part)) for part in file.parts[len(path.parts) :])
            return is_shown and not file.name.lower().endswith(others)

        # A UID that was cut short may start with a dot, so a name alone rules out no slice.
        return [file for file in files_under(path, with_hidden=True) if is_likely(file) or is_dicom(file)]
    suffix = image_suffix(path)
    if suffix.startswith((".hdr", ".img")):
        parts = (sibling(path, kinds) for kinds in ((".hdr", ".hdr.gz"), (".img", ".img.gz"), (".mat",)))
        return [path.with_name(part.name) for part in parts if part] or [path]
    if suffix in ITK_SUFFIXES and path.is_file():
        named = data_file_line(text_header(path))
        if named and not re.search(r"^LIST\b|%\d*d", named[1]):
            return [path, path.parent / os.fsdecode(named[1].encode("latin-1"))]
    return [path]
