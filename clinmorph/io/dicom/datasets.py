"""A DICOM file's data set. pydicom would inflate a deflated one whole, whatever its size."""

import io
import zlib

import pydicom
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.filereader import read_dataset, read_preamble

from clinmorph.io.members import File
from clinmorph.io.raw import check_size

_LONGEST_HEADER_BYTES = 2**25  # of a deflated file
_FIRST_PIXEL_TAG = 0x7FE00008
_MOST_BITS = 64


def read_dicom_file(name: str, path: File, with_pixels: bool) -> Dataset:
    with path.open("rb") as file:
        read_preamble(file, force=True)  # type: ignore[arg-type]
        meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)  # type: ignore[arg-type]
        if meta.get("TransferSyntaxUID") != uid.DeflatedExplicitVRLittleEndian:
            file.seek(0)
            return pydicom.dcmread(file, stop_before_pixels=not with_pixels, force=True)  # type: ignore[arg-type]
        inflater, content = zlib.decompressobj(-zlib.MAX_WBITS), io.BytesIO()

        def inflate(up_to_bytes: int) -> None:
            content.seek(0, io.SEEK_END)
            while not inflater.eof and content.tell() < up_to_bytes and (block := file.read(2**12)):
                content.write(inflater.decompress(block))
            content.seek(0)

        inflate(_LONGEST_HEADER_BYTES)
        dataset = read_dataset(content, False, True, stop_when=lambda tag, *_: tag >= _FIRST_PIXEL_TAG)
        if with_pixels:
            shape = (dataset.Columns, dataset.Rows, int(dataset.get("NumberOfFrames") or 1))
            check_size(name, shape)
            voxel_bytes = min(dataset.BitsAllocated, _MOST_BITS) // 8
            inflate(_LONGEST_HEADER_BYTES + shape[0] * shape[1] * shape[2] * voxel_bytes)
            if not inflater.eof:
                raise EOFError("The file ends early, or holds more than its header says.")
            dataset = read_dataset(content, False, True)
    dataset.file_meta = FileMetaDataset(meta)
    return dataset
