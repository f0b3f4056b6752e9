"""What a slice's stored numbers mean: PS3.3's Image Pixel and Modality LUT modules, and padding."""

import io
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import apply_modality_lut, get_decoder

from clinmorph.errors import InputError
from clinmorph.io.dicom.datasets import read_dicom_file
from clinmorph.io.dicom.frames import Frame
from clinmorph.io.members import Member, nameless_file

_PIXEL_MODULE = ("Rows", "Columns", "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation")


def read_pixels(name: str, frames: Sequence[Frame]) -> Iterator[tuple[Frame, np.ndarray]]:
    """Each frame with its true values, indexed [column, row]. Padding is NaN. Files are opened once."""
    by_file = defaultdict(list)
    for frame in frames:
        by_file[frame.path].append(frame)
    for path, wanted in by_file.items():
        try:
            dataset = read_dicom_file(name, path, with_pixels=True)
            if "TransferSyntaxUID" not in dataset.file_meta:
                is_implicit = dataset.original_encoding[0]
                syntax = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
                dataset.file_meta.TransferSyntaxUID = syntax
            for frame in wanted:
                stored = _decode(dataset, frame.index).reshape(frame.shape[::-1])
                yield frame, _values(dataset, frame, stored).T
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each decoder raises its own
            file = str(path.place if isinstance(path, Member) else path)
            # A file's name can identify the patient, so it stays off the first line, which is stored.
            raise InputError(
                f"{name} has a slice whose pixels are cut short, damaged or compressed in an unknown way. "
                "Export it again." + f"\n  The file is {file}" * (file != name)
            ) from error


def _values(dataset: Dataset, frame: Frame, stored: np.ndarray) -> np.ndarray:
    if dataset.get("ModalityLUTSequence"):
        values = apply_modality_lut(stored.astype(np.int64), dataset).astype(np.float64)
    else:
        values = stored * np.float64(frame.slope) + frame.intercept
    for kind in ("", "Float", "DoubleFloat"):
        ends = [dataset.get(f"{kind}PixelPadding{end}") for end in ("Value", "RangeLimit")]
        if ends[0] not in (None, "", b""):
            limits = [_as_stored(end, stored) for end in ends if end not in (None, "", b"")]
            values[(stored >= min(limits)) & (stored <= max(limits))] = np.nan
    return values


def _as_stored(value: bytes | float, stored: np.ndarray) -> float:
    """Writers mix up the signed and the unsigned type of a padding value, but its bits are right."""
    if isinstance(value, bytes):
        value = int.from_bytes(value, "little")
    return float(np.array(value).astype(stored.dtype) if stored.dtype.itemsize > 1 else value)


def _decode(dataset: Dataset, index: int) -> np.ndarray:
    syntax = dataset.file_meta.TransferSyntaxUID
    decoder = get_decoder(syntax)
    is_deep_jpeg = syntax == uid.JPEGExtended12Bit and dataset.BitsStored > 8
    bits, high_bit = dataset.get("BitsStored"), dataset.get("HighBit")
    if not syntax.is_compressed and bits and high_bit and bits <= high_bit < dataset.BitsAllocated:
        # Older files may keep the value in a word's upper bits, and pydicom would take the lower.
        words = decoder.as_array(dataset, index=index, correct_unused_bits=False)[0]  # type: ignore[arg-type]
        return words << (dataset.BitsAllocated - 1 - high_bit) >> (dataset.BitsAllocated - bits)
    if decoder.is_available and not is_deep_jpeg:
        return decoder.as_array(dataset, index=index)[0]
    return _decode_with_itk(dataset, index)


def _decode_with_itk(dataset: Dataset, index: int) -> np.ndarray:
    """Lossless JPEG and JPEG-LS, which pydicom cannot decode alone and SimpleITK's GDCM can.

    The frame goes through a bare file, so that GDCM rescales nothing and no patient's tag is written.
    """
    import SimpleITK as sitk

    from clinmorph.io.itk_formats import quiet_itk

    encoded = generate_frames(dataset.PixelData, number_of_frames=int(dataset.get("NumberOfFrames") or 1))
    stream = next(frame for position, frame in enumerate(encoded) if position == index)
    if b"\xff\xd9" not in stream[-16:]:
        raise EOFError("The JPEG stream has no end marker.")
    bare = Dataset()
    bare.file_meta = FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    bare.SOPClassUID, bare.SOPInstanceUID = uid.SecondaryCaptureImageStorage, uid.generate_uid()
    bare.SamplesPerPixel, bare.PhotometricInterpretation = 1, "MONOCHROME2"
    for keyword in _PIXEL_MODULE:
        bare[keyword] = dataset[keyword]
    bare.add_new("PixelData", "OB", encapsulate([stream]))
    bare.save_as(content := io.BytesIO(), enforce_file_format=True)
    with nameless_file([content.getvalue()]) as path, quiet_itk():
        return sitk.GetArrayFromImage(sitk.ReadImage(path, imageIO="GDCMImageIO"))
