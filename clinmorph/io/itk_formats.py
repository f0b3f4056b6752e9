"""NRRD and MetaImage, through SimpleITK."""

import math
import os
import re
import sys
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from clinmorph.errors import InputError
from clinmorph.io import formats
from clinmorph.io.members import File, Member, nameless_file
from clinmorph.io.raw import (
    LPS_TO_RAS,
    SIDES_UNKNOWN,
    RawImage,
    Volume,
    check_size,
    damaged,
    make_grid,
    pick_volumes,
    to_grey,
    to_real,
)

_MM_A_UNIT = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "um": 0.001, "micron": 0.001, "microns": 0.001}
_NRRD_SIDES = re.compile(r"^space: *(left|right|LPS|RAS|LAS)", re.IGNORECASE | re.MULTILINE)
_METAIMAGE_SIDES = re.compile(r"^(TransformMatrix|Orientation|Rotation) *=", re.MULTILINE)
_WIDEST_VOXEL_BYTES = 8
_stderr_lock = threading.RLock()


@contextmanager
def quiet_itk() -> Iterator[None]:
    """ITK's libraries print their complaints themselves, which would bury the one clear message."""
    with _stderr_lock, tempfile.TemporaryFile() as sink:
        sys.stderr.flush()
        kept = os.dup(2)
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(kept, 2)
            os.close(kept)


def read_itk_file(path: File, volume: Volume) -> Iterator[RawImage]:
    name, suffix = str(path), formats.image_suffix(path)
    if isinstance(path, Member):
        with nameless_file(_joined(path)) as joined:
            yield from _read(name, suffix, [Path(joined)], volume)
    else:
        yield from _read(name, suffix, formats.files_of(path), volume)


def _joined(member: Member) -> Iterator[bytes]:
    """A zipped image as one file: its header, and then its voxels, which may be in a file beside it."""
    text = formats.text_header(member)
    if named := formats.data_file_line(text):
        member = member.with_name(named[1].encode("latin-1").decode(errors="replace"))
        rest = f"{text[: named.start()]}{text[named.end() :]}".rstrip()
        if not member.is_file() or formats.data_file_line(rest) or re.search(r"HeaderSize *= *[1-9]", rest):
            raise InputError(f"{member} holds an image whose voxels are in a further file. Unpack it.")
        yield (rest + ("\n\n" if text.startswith("NRRD") else "\nElementDataFile = LOCAL\n")).encode(
            "latin-1"
        )
    with member.open("rb") as file:
        yield from iter(partial(file.read, 1 << 20), b"")


def _read(name: str, suffix: str, files: list[Path], volume: Volume) -> Iterator[RawImage]:
    is_nrrd, text = suffix in (".nrrd", ".nhdr"), formats.text_header(files[0])
    if not all(file.is_file() for file in files):
        raise InputError(f"{name} is a header, and the data file that it names is missing.")
    sizes = re.search(r"^(?:sizes:|DimSize *=)([ \d]+)", text, re.MULTILINE)
    if not sizes:
        raise InputError(f"{name} is not a {suffix} image: its header gives no size.")
    check_size(name, [int(size) for size in sizes[1].split()])
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
    reader.SetFileName(str(files[0]))
    try:
        with quiet_itk():
            reader.ReadImageInformation()
            channels = reader.GetNumberOfComponents()
            check_size(name, [*reader.GetSize(), *[channels] * (channels > 1)])
            if not is_nrrd:
                _check_compressed_stream(
                    files, text, math.prod(reader.GetSize()) * channels * _WIDEST_VOXEL_BYTES
                )
            image = reader.Execute()
    except (RuntimeError, zlib.error, EOFError) as error:
        raise damaged(name) from error

    ndim, warnings = image.GetDimension(), list[str]()
    data = sitk.GetArrayFromImage(image).reshape(*image.GetSize()[::-1], -1)
    data = np.moveaxis(data.T, 0, -1)
    if ndim == 2 and channels in (3, 4):
        data = to_grey(data)[..., None]
    spatial_shape = (*data.shape[:ndim], 1)[:3]
    data = to_real(data, warnings).reshape(*spatial_shape, -1)
    indices = pick_volumes(name, data.shape, volume)

    axes = min(ndim, 3)
    affine = np.eye(4)
    affine[:axes, :axes] = (np.reshape(image.GetDirection(), (ndim, ndim)) * image.GetSpacing())[:axes, :axes]
    affine[:axes, 3] = image.GetOrigin()[:axes]
    affine[:3] *= _mm_a_unit(name, text)
    affine = LPS_TO_RAS @ affine
    grid = make_grid(name, spatial_shape, affine)
    if grid.ndim == 3 and not (_NRRD_SIDES if is_nrrd else _METAIMAGE_SIDES).search(text):
        warnings.append(f"The header has no anatomical orientation. {SIDES_UNKNOWN}.")
    for index in indices:
        yield RawImage(
            data[..., index].reshape(grid.shape),
            grid,
            list(warnings),
            volume_count=len(indices),
            affine=affine if ndim > 2 else None,
        )


def _mm_a_unit(name: str, text: str) -> float:
    """ITK ignores the unit that a header states."""
    stated = re.search(r'^(?:space units:|units:|DistanceUnits *=) *"?([a-zA-Z]+)', text, re.MULTILINE)
    unit = stated[1].lower() if stated else "mm"
    if unit not in _MM_A_UNIT and not unit.startswith(("millimet", "pixel")):
        raise InputError(f"{name} gives lengths in a unit that is not one of {', '.join(_MM_A_UNIT)}.")
    return _MM_A_UNIT.get(unit, 1.0)


def _check_compressed_stream(files: list[Path], text: str, most_bytes: int) -> None:
    """MetaIO returns whatever it could inflate from a damaged stream, and reports success."""
    if not re.search(r"^CompressedData *= *True", text, re.IGNORECASE | re.MULTILINE):
        return
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    with files[-1].open("rb") as file:
        file.seek(len(text) if len(files) == 1 else 0)
        while not inflater.eof and most_bytes >= 0 and (chunk := file.read(1 << 16)):
            most_bytes -= len(inflater.decompress(chunk))
    if not inflater.eof:
        raise EOFError
