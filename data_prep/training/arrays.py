"""Open a cached .npz file without reading it. Internal."""

import mmap
import struct
import zipfile
from pathlib import Path

import numpy as np

_ZIP_HEADER = struct.Struct("<26xHH")  # it ends in the lengths of two fields that follow it


def map_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an uncompressed `np.savez` file. `np.load` would take as long as painting them does."""
    arrays = {}
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        for member in archive.infolist():
            lengths = _ZIP_HEADER.unpack_from(content, member.header_offset)
            file.seek(member.header_offset + _ZIP_HEADER.size + sum(lengths))
            np.lib.format.read_magic(file)
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
            values = np.frombuffer(content, dtype, int(np.prod(shape)), file.tell())
            values = values if values.flags.aligned else values.copy()
            arrays[member.filename.removesuffix(".npy")] = values.reshape(
                shape, order="F" if is_fortran else "C"
            )
    return arrays
