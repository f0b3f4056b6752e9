"""The slices in DICOM files, classic or multi-frame: where each lies, and what it shows."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from clinmorph.geometry.scan import DicomOrigin
from clinmorph.io.dicom.contrast import Setting, order_of, settings_of
from clinmorph.io.dicom.datasets import read_dicom_file
from clinmorph.io.dicom.patients import origin_of
from clinmorph.io.members import File
from clinmorph.io.raw import check_size

_UNPLACED = (
    "without a position, an orientation or a pixel spacing, as a screenshot is. Export the original series"
)
_UIH_CREATOR, _UIH_TILE_COUNT, _UIH_TILES = 0x00650010, 0x00651050, 0x00651051


@dataclass(frozen=True)
class SeriesLabel:
    uid: str
    number: int | None
    description: str


@dataclass(frozen=True)
class Unusable:
    """An image that is not one grey slice. `kind` ends the sentence "It is ..."."""

    series: SeriesLabel
    kind: str


@dataclass(frozen=True, eq=False)
class Frame:
    """One slice. Positions and directions are DICOM's: LPS, in millimetres.

    Attributes:
        directions: the directions in which the column index and the row index grow, shape (2, 3).
        is_negative: whether the lowest value is the brightest.
        contrast: what always tells apart the volumes of one series: echo, image type, time point.
        settings: what else may, such as the b-value.
        order: it orders repeats of a slice, never the slices.
    """

    path: File
    index: int
    origin: DicomOrigin
    series: SeriesLabel
    image_type: tuple[str, ...]
    shape: tuple[int, int]
    pixel_mm: np.ndarray
    directions: np.ndarray
    position_mm: np.ndarray
    thickness_mm: float | None
    slope: float
    intercept: float
    is_negative: bool
    contrast: tuple[float, float, float, tuple[str, ...]]
    settings: tuple[Setting, ...]
    order: tuple[Setting, ...]


def grouped(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def read_frames(name: str, path: File) -> Sequence[Frame | Unusable]:
    """The images in a file: none for a report."""
    dataset = read_dicom_file(name, path, with_pixels=False)
    is_mr = dataset.file_meta.get("MediaStorageSOPClassUID") in (
        uid.MRImageStorage,
        uid.EnhancedMRImageStorage,
    )
    if not len(dataset) or (is_mr and "BitsAllocated" not in dataset):
        raise EOFError("The file ends within its header.")
    if not dataset.get("Rows"):
        return []
    check_size(name, (dataset.Columns, dataset.Rows))
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence")
    kind = _unusable_kind(dataset)
    unusable = Unusable(_series_label(dataset), kind or _UNPLACED)
    if kind or (not per_frame and int(dataset.get("NumberOfFrames") or 1) > 1):
        return [unusable]
    groups = [[item, *shared] for item in per_frame] if per_frame else [[]]
    return [_frame(path, index, dataset, items) or unusable for index, items in enumerate(groups)]


def _unusable_kind(dataset: Dataset) -> str:
    if (dataset.get("SamplesPerPixel") or 1) != 1 or "PALETTE" in _text(dataset, "PhotometricInterpretation"):
        return "in colour, as a screenshot or a map is, and a scan is grey. Export the original series"
    if "MOSAIC" in _text(dataset, "ImageType"):
        return "a mosaic series, as for diffusion or fMRI. Convert it with dcm2niix"
    if _is_tiled_by_uih(dataset):
        return "a UIH tiled (grid) series, with many slices in each image. Convert it with dcm2niix"
    return ""


def _is_tiled_by_uih(dataset: Dataset) -> bool:
    creator, count, tiles = (
        dataset[tag].value if tag in dataset else None for tag in (_UIH_CREATOR, _UIH_TILE_COUNT, _UIH_TILES)
    )
    maker = _text(dataset, "Manufacturer")
    is_uih = "UIH" in maker or "UNITED IMAGING" in maker or "Image Private Header" in str(creator)
    if count not in (None, "", b""):
        return is_uih and _number(count) > 1
    return is_uih and (len(tiles or ()) > 1 or "VFRAME" in _text(dataset, "ImageType"))


def _text(dataset: Dataset, keyword: str) -> str:
    return str(dataset.get(keyword) or "").upper()


def _series_label(dataset: Dataset) -> SeriesLabel:
    number = _numbers(dataset.get("SeriesNumber"), 1)
    return SeriesLabel(
        str(dataset.get("SeriesInstanceUID") or ""),
        None if number is None else int(number[0]),
        str(dataset.get("SeriesDescription") or dataset.get("ProtocolName") or ""),
    )


def _frame(path: File, index: int, dataset: Dataset, groups: list[Dataset]) -> Frame | None:
    def find(sequence: str, keyword: str) -> Any:
        """From the frame's own functional group, else the shared one, else the classic place."""
        places = [*(group[sequence][0] for group in groups if sequence and group.get(sequence)), dataset]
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
    return Frame(
        path=path,
        index=index,
        origin=origin_of(dataset),
        series=_series_label(dataset),
        image_type=image_type,
        shape=(int(dataset.Columns), int(dataset.Rows)),
        pixel_mm=pixel_mm[::-1],  # DICOM gives the distance between rows first
        directions=directions.reshape(2, 3),
        position_mm=position,
        thickness_mm=_number(find("PixelMeasuresSequence", "SliceThickness")) or None,
        slope=_number(find("PixelValueTransformationSequence", "RescaleSlope")) or 1.0,
        intercept=_number(find("PixelValueTransformationSequence", "RescaleIntercept")),
        # The two tags state one inversion, and are meant to come together.
        is_negative=_text(dataset, "PhotometricInterpretation") == "MONOCHROME1"
        or _text(dataset, "PresentationLUTShape") == "INVERSE",
        contrast=(
            _number(echo_ms),
            _number(dataset.get("EchoNumbers")),
            _number(time_point),
            (*image_type, component),
        ),
        settings=settings_of(dataset, find),
        order=order_of(dataset, find),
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
