"""The one door: every image of every command, in any format, is opened here."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from clinmorph.errors import InputError
from clinmorph.io import formats
from clinmorph.io.archives import only_image, zipped_files
from clinmorph.io.members import File
from clinmorph.io.nibabel_formats import read_nibabel_file, read_nibabel_image
from clinmorph.io.raw import ChoiceNeeded, RawImage, Volume

ImageSource = str | os.PathLike[str] | SpatialImage

_SHEAR_COSINE = 1e-3


@dataclass(frozen=True)
class Input:
    """An image, and which of its series and volumes is meant.

    Attributes:
        option: how this user gives those two, with `{}` for the word series or volume: `--to-{}`.
            Messages advise that, and so never a flag which the command lacks.
        orientation: where the axes point, such as `LAS`, if the file does not say. A header's own wins.
    """

    source: ImageSource
    series: str | int | None = None
    volume: int | None = None
    option: str = "an Input's {}"
    orientation: str | None = None

    @property
    def path(self) -> Path | None:
        return Path(self.source) if isinstance(self.source, str | os.PathLike) else None

    @property
    def name(self) -> str:
        if isinstance(self.source, SpatialImage):
            return self.source.get_filename() or "The image"
        return str(self.source)


def read_volume(image: Input, as_labels: bool = False) -> RawImage:
    """The chosen volume, or the only one, where its header puts it. `placement.laid_on` does the rest."""
    (raw,) = _read(image, image.volume, as_labels)
    return raw


def read_volumes(image: Input, as_labels: bool = False) -> Iterator[RawImage]:
    """The chosen volume, or else each in turn. Damage at a file's end is raised after the last."""
    return _read(image, "all" if image.volume is None else image.volume, as_labels)


def _read(image: Input, volume: Volume, as_labels: bool) -> Iterator[RawImage]:
    if isinstance(image.source, SpatialImage):
        volumes = read_nibabel_image(image.name, image.source, volume)
    elif image.path is None:
        raise InputError(f"An image is a path or a nibabel image, not a {type(image.source).__name__}.")
    else:
        volumes = _read_path(image.path, image.series, volume, as_labels)
    try:
        for raw in volumes:
            directions = raw.grid.directions
            if np.abs(directions.T @ directions - np.eye(raw.grid.ndim)).max() > _SHEAR_COSINE:
                raw.warnings.append(
                    "The voxel axes are not at right angles. "
                    "The shear is kept, but ITK and ANTs cannot read it."
                )
            yield raw
    except ChoiceNeeded as choice:
        raise InputError(choice.advice(image.option)) from None


def _read_path(path: Path, series: str | int | None, volume: Volume, as_labels: bool) -> Iterator[RawImage]:
    """Readers other than NIfTI's are imported when a file needs them, as they are slow to load."""

    def dicom(export: Path, files: Sequence[File]) -> Iterator[RawImage]:
        from clinmorph.io.dicom.volume import read_dicom

        return read_dicom(export, files, series, volume, as_labels)

    _check_readable(path)
    if path.is_dir() or formats.is_dicom_file(path):
        export = path.parent if path.name.upper() == "DICOMDIR" else path
        yield from dicom(export, formats.files_of(export) if export.is_dir() else [export])
    elif formats.is_zip(path):
        with zipped_files(path) as files:
            has_dicom = any(map(formats.is_dicom_file, files))
            yield from dicom(path, files) if has_dicom else _read_file(only_image(path, files), volume)
    elif formats.archive_suffix(path):
        raise InputError(f"{path} is an archive, and only zip files are read. Unpack it.")
    elif formats.image_suffix(path) in formats.PICTURE_SUFFIXES:
        from clinmorph.io.pictures import read_picture

        yield from read_picture(path, volume, as_labels)
    else:
        yield from _read_file(path, volume)


def _read_file(file: File, volume: Volume) -> Iterator[RawImage]:
    if formats.image_suffix(file) not in formats.ITK_SUFFIXES:
        return read_nibabel_file(file, volume)
    from clinmorph.io.itk_formats import read_itk_file

    return read_itk_file(file, volume)


def _check_readable(path: Path) -> None:
    try:
        if path.is_dir():
            os.listdir(path)
        elif path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file or a folder.")
        else:
            with path.open("rb") as file:
                if not file.read(1):
                    raise InputError(f"{path} is empty.")
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
