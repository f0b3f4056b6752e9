"""Tell what a file is, without importing its reader."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

NIBABEL_SUFFIXES = (".nii.gz", ".nii.bz2", ".nii", ".hdr.gz", ".img.gz", ".hdr", ".img", ".mgz", ".mgh")
ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
VOLUME_SUFFIXES = (*NIBABEL_SUFFIXES, *ITK_SUFFIXES)
UNREAD_SUFFIXES = (".mnc", ".mnc.gz", ".par", ".head", ".mif", ".mif.gz", ".gipl", ".vtk", ".dcm.gz")
DICOM_START_BYTES = 132

_IMAGE_SUFFIXES = (*VOLUME_SUFFIXES, *PICTURE_SUFFIXES)
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".7z", ".rar", ".iso")


def image_suffix(path: Path) -> str:
    """The image extension in lower case, such as `.nii.gz`, or an empty string."""
    name = path.name.lower()
    return next((suffix for suffix in _IMAGE_SUFFIXES if name.endswith(suffix)), "")


def archive_suffix(path: Path) -> str:
    return next((suffix for suffix in _ARCHIVE_SUFFIXES if path.name.lower().endswith(suffix)), "")


def image_stem(path: Path) -> str:
    """The name without its image extension."""
    is_export = path.suffix.lower() in (".dcm", ".zip")
    suffix = image_suffix(path) or (path.suffix if is_export else "")
    return path.name[: len(path.name) - len(suffix)]


def sibling(path: Path, suffixes: tuple[str, ...]) -> Path | None:
    """The file of the same stem with one of the extensions, in either case."""
    names = (image_stem(path) + spelled for suffix in suffixes for spelled in (suffix, suffix.upper()))
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def is_second_of_pair(path: Path) -> bool:
    return image_suffix(path).startswith(".img") and bool(sibling(path, (".hdr", ".hdr.gz")))


def is_zip(path: Path) -> bool:
    return not is_second_of_pair(path) and (archive_suffix(path) == ".zip" or _start(path, 4) == b"PK\3\4")


def is_dicom_file(path: Path) -> bool:
    """Some archives name DICOM files `.img`; the voxels of an Analyze pair may start with any bytes."""
    return not is_second_of_pair(path) and is_dicom(path)


def is_dicom(path: Path) -> bool:
    """By content, as archives give DICOM files any name."""
    return starts_as_dicom(_start(path, DICOM_START_BYTES))


def starts_as_dicom(start: bytes) -> bool:
    # Old exports have no preamble, and start with an early element of group 2 or 8.
    is_bare = len(start) == DICOM_START_BYTES and start[:2] in (b"\x02\x00", b"\x08\x00") and start[3] == 0
    return start[128:] == b"DICM" or is_bare


def _start(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError:
        return b""


def is_hidden(path: Path) -> bool:
    return path.name.startswith((".", "__MACOSX", "lost+found"))


def files_under(folder: Path) -> Iterator[Path]:
    """Every regular file that is not hidden, at any depth, in a fixed order."""
    seen = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(root)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not is_hidden(Path(name)))
        paths = (Path(root, name) for name in sorted(names))
        yield from (path for path in paths if not is_hidden(path) and path.is_file())


def text_header(path: Path) -> str:
    """The header of an NRRD or MetaImage file, one character a byte."""
    with path.open("rb") as file:
        start = file.read(1 << 20).decode("latin-1")
    end = re.search(r"\n\r?\n" if start.startswith("NRRD") else r"ElementDataFile *=.*\n", start)
    return start[: end.end()] if end else start


def has_own_data(path: Path) -> bool:
    """Whether an NRRD or MetaImage header names no data but its own, or one file beside it."""
    names = re.findall(r"^\s*(?:data ?file|ElementDataFile)\s*[:=](.*)$", text_header(path), re.I | re.M)
    return bool(names or image_suffix(path) == ".nrrd") and not any(
        re.search(r"[/\\%]|^\s*LIST\b", name, re.I) for name in names
    )


def files_of(path: Path) -> list[Path]:
    """Every file that reading the image at `path` depends on. In a folder, those that could be DICOM."""
    if path.is_dir():
        others = (".json", ".html", ".csv", ".txt", *(s for s in _IMAGE_SUFFIXES if s != ".img"))
        return [file for file in files_under(path) if not file.name.lower().endswith(others)]
    suffix = image_suffix(path)
    if suffix.startswith((".hdr", ".img")):
        parts = (sibling(path, kinds) for kinds in ((".hdr", ".hdr.gz"), (".img", ".img.gz"), (".mat",)))
        return [part for part in parts if part] or [path]
    if suffix in ITK_SUFFIXES and path.is_file():
        named = re.search(r"^(?:data ?file:|ElementDataFile *=) *(.*?)\s*$", text_header(path), re.MULTILINE)
        if named and named[1].upper() != "LOCAL" and not re.search(r"^LIST\b|%\d*d", named[1]):
            return [path, path.parent / os.fsdecode(named[1].encode("latin-1"))]
    return [path]
