"""The slices in DICOM files, classic or multi-frame: where each lies, and its pixels."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import get_decoder

from clinmorph.errors import InputError
from clinmorph.io.raw import check_size

_PIXEL_MODULE = ("Rows", "Columns", "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation")


@dataclass(frozen=True, eq=False)
class Frame:
    """One slice. Positions and directions are DICOM's: LPS, in millimetres.

    Attributes:
        directions: the directions in which the column index and the row index grow, shape (2, 3).
        contrast: what tells apart the volumes of one series: echo, image type, time point.
        order: acquisition and instance number. It orders repeats of a slice, never the slices.
    """

    path: Path
    index: int
    series_uid: str
    series_number: int | None
    description: str
    image_type: tuple[str, ...]
    shape: tuple[int, int]
    pixel_mm: np.ndarray
    directions: np.ndarray
    position_mm: np.ndarray
    thickness_mm: float | None
    slope: float
    intercept: float
    contrast: tuple[float, float, float, tuple[str, ...]]
    order: tuple[float, float, int]


def read_frames(path: Path) -> list[Frame]:
    """The grey slices of a file that have a place in the patient: none for a report or a screenshot."""
    dataset = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    is_mr = dataset.file_meta.get("MediaStorageSOPClassUID") in (
        uid.MRImageStorage,
        uid.EnhancedMRImageStorage,
    )
    if not len(dataset) or (is_mr and "BitsAllocated" not in dataset):
        raise EOFError("The file ends within its header.")
    if not dataset.get("Rows") or (dataset.get("SamplesPerPixel") or 1) != 1:
        return []
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence")
    if not per_frame and int(dataset.get("NumberOfFrames") or 1) > 1:
        return []
    groups = [[item, *shared] for item in per_frame] if per_frame else [[]]
    frames = (_frame(path, index, dataset, items) for index, items in enumerate(groups))
    return [frame for frame in frames if frame]


def _frame(path: Path, index: int, dataset: Dataset, groups: list[Dataset]) -> Frame | None:
    def find(sequence: str, keyword: str) -> Any:
        """From the frame's own functional group, else the shared one, else the classic place."""
        places = [*(group[sequence][0] for group in groups if group.get(sequence)), dataset]
        return next((place.get(keyword) for place in places if place.get(keyword) not in (None, "")), None)

    position = _numbers(find("PlanePositionSequence", "ImagePositionPatient"), 3)
    directions = _numbers(find("PlaneOrientationSequence", "ImageOrientationPatient"), 6)
    pixel_mm = _numbers(find("PixelMeasuresSequence", "PixelSpacing"), 2)
    if position is None or directions is None or pixel_mm is None or pixel_mm.min() <= 0:
        return None
    if abs(np.linalg.norm(np.cross(directions[:3], directions[3:])) - 1) > 0.05:
        return None
    kind = find("MRImageFrameTypeSequence", "FrameType") or dataset.get("ImageType") or ()
    image_type = tuple(str(word).upper() for word in ([kind] if isinstance(kind, str) else kind))
    component = str(find("MRImageFrameTypeSequence", "ComplexImageComponent") or "")
    echo_ms = find("MREchoSequence", "EffectiveEchoTime") or dataset.get("EchoTime")
    time_point = find("FrameContentSequence", "TemporalPositionIndex") or dataset.get(
        "TemporalPositionIdentifier"
    )
    series_number = _numbers(dataset.get("SeriesNumber"), 1)
    return Frame(
        path=path,
        index=index,
        series_uid=str(dataset.get("SeriesInstanceUID") or ""),
        series_number=None if series_number is None else int(series_number[0]),
        description=str(dataset.get("SeriesDescription") or dataset.get("ProtocolName") or ""),
        image_type=image_type,
        shape=(int(dataset.Columns), int(dataset.Rows)),
        pixel_mm=pixel_mm[::-1],  # DICOM gives the distance between rows first
        directions=directions.reshape(2, 3),
        position_mm=position,
        thickness_mm=_number(find("PixelMeasuresSequence", "SliceThickness")) or None,
        slope=_number(find("PixelValueTransformationSequence", "RescaleSlope")) or 1.0,
        intercept=_number(find("PixelValueTransformationSequence", "RescaleIntercept")),
        contrast=(
            _number(echo_ms),
            _number(dataset.get("EchoNumbers")),
            _number(time_point),
            (*image_type, component),
        ),
        order=(_number(dataset.get("AcquisitionNumber")), _number(dataset.get("InstanceNumber")), index),
    )


def _numbers(value: Any, count: int) -> np.ndarray | None:
    try:
        numbers = np.array(value, np.float64).reshape(count)
    except (TypeError, ValueError):
        return None
    return numbers if np.isfinite(numbers).all() else None


def _number(value: Any) -> float:
    numbers = _numbers(value, 1)
    return 0.0 if numbers is None else float(numbers[0])


def read_pixels(name: str, frames: Sequence[Frame]) -> Iterator[tuple[Frame, np.ndarray]]:
    """Each frame with its rescaled pixels, indexed [column, row]. Every file is opened once."""
    by_file = defaultdict(list)
    for frame in frames:
        by_file[frame.path].append(frame)
    for path, wanted in by_file.items():
        check_size(name, wanted[0].shape)
        try:
            dataset = pydicom.dcmread(path, force=True)
            if "TransferSyntaxUID" not in dataset.file_meta:
                is_implicit = dataset.original_encoding[0]
                syntax = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
                dataset.file_meta.TransferSyntaxUID = syntax
            for frame in wanted:
                stored = _decode(dataset, frame.index).reshape(frame.shape[::-1])
                yield frame, stored.T * frame.slope + frame.intercept
        except Exception as error:  # each decoder raises its own
            # A file's name can identify the patient, so it stays off the first line, which is stored.
            raise InputError(
                f"{name} has a slice whose pixels are cut short, damaged or compressed in an unknown way. "
                "Export it again." + f"\n  The file is {path}" * (str(path) != name)
            ) from error


def _decode(dataset: Dataset, index: int) -> np.ndarray:
    syntax = dataset.file_meta.TransferSyntaxUID
    decoder = get_decoder(syntax)
    is_deep_jpeg = syntax == uid.JPEGExtended12Bit and dataset.BitsStored > 8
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
    with tempfile.TemporaryDirectory() as folder, quiet_itk():
        path = str(Path(folder, "frame.dcm"))
        bare.save_as(path, enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(path, imageIO="GDCMImageIO"))
