"""Write a volume as DICOM, following the standard's equation for the position of a pixel (C.7.6.2.1.1)."""

import io
import zipfile

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

PATIENT = "SECRET"


def _item(**elements):
    item = Dataset()
    item.update(elements)
    return item


def _decimals(values):
    return [f"{value:.6f}" for value in values]


def classic_slices(voxels, grid, series_number=3, **elements):
    """One data set for each index of the last axis of int16 `voxels`."""
    series_uid, to_lps = uid.generate_uid(), np.array([-1, -1, 1])
    slices = []
    for index in range(voxels.shape[2]):
        dataset = _item(
            SOPClassUID=uid.MRImageStorage,
            SOPInstanceUID=uid.generate_uid(),
            SeriesInstanceUID=series_uid,
            SeriesNumber=series_number,
            InstanceNumber=index + 1,
            Modality="MR",
            PatientName=PATIENT,
            PatientID=PATIENT,
            ImageType=["ORIGINAL", "PRIMARY", "M"],
            ImagePositionPatient=_decimals(grid.to_world([0, 0, index]) * to_lps),
            ImageOrientationPatient=_decimals((grid.directions.T[:2] * to_lps).ravel()),
            PixelSpacing=_decimals(grid.spacing_mm[[1, 0]]),
            SliceThickness=4,
            Columns=voxels.shape[0],
            Rows=voxels.shape[1],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=1,
            PixelData=voxels[..., index].T.astype("<i2").tobytes(),
        )
        dataset.update(elements)
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        slices.append(dataset)
    return slices


def enhanced(slices):
    """One multi-frame data set of `slices`, in their order."""
    moved = (
        "ImagePositionPatient",
        "ImageOrientationPatient",
        "PixelSpacing",
        "SliceThickness",
        "RescaleSlope",
    )
    first = slices[0]
    dataset = _item(**{element.keyword: element.value for element in first if element.keyword not in moved})
    dataset.file_meta = first.file_meta
    dataset.SOPClassUID, dataset.NumberOfFrames = uid.EnhancedMRImageStorage, len(slices)
    dataset.PixelData = b"".join(one.PixelData for one in slices)
    dataset.SharedFunctionalGroupsSequence = [
        _item(
            PlaneOrientationSequence=[_item(ImageOrientationPatient=first.ImageOrientationPatient)],
            PixelMeasuresSequence=[
                _item(PixelSpacing=first.PixelSpacing, SliceThickness=first.SliceThickness)
            ],
        )
    ]
    dataset.PerFrameFunctionalGroupsSequence = [
        _item(
            PlanePositionSequence=[_item(ImagePositionPatient=one.ImagePositionPatient)],
            PixelValueTransformationSequence=[
                _item(RescaleSlope=one.get("RescaleSlope", 1), RescaleIntercept=0)
            ],
        )
        for one in slices
    ]
    return dataset


def save(folder, datasets):
    """Under names with no extension, whose order says nothing."""
    folder.mkdir(parents=True, exist_ok=True)
    start = len(list(folder.iterdir()))
    paths = [folder / f"{PATIENT}{(start + index) * 37 % 1009}" for index in range(len(datasets))]
    for dataset, path in zip(datasets, paths, strict=True):
        dataset.save_as(path, enforce_file_format=True)
    return paths


def save_zipped(path, datasets):
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for index, dataset in enumerate(datasets):
            dataset.save_as(content := io.BytesIO(), enforce_file_format=True)
            archive.writestr(f"DICOM/ST0/{PATIENT}{index * 37 % 1009}", content.getvalue())
    return path
