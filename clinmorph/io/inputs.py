"""The one door: every image of every command, in any format, is opened here."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.io import formats
from clinmorph.io.archives import unpacked
from clinmorph.io.nibabel_formats import read_nibabel_file, read_nibabel_image
from clinmorph.io.orientation import oriented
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


def read_volume(image: Input, like: Grid | None = None, as_labels: bool = False) -> RawImage:
    """The chosen volume, or the only one.

    A picture with the shape of `like` is put on that grid, as its dots per inch say nothing of the scene.
    """
    (raw,) = _read(image, image.volume, like, as_labels)
    return raw


def read_volumes(image: Input, like: Grid | None = None, as_labels: bool = False) -> Iterator[RawImage]:
    """The chosen volume, or else each in turn. Damage at a file's end is raised after the last."""
    return _read(image, "all" if image.volume is None else image.volume, like, as_labels)


def _read(image: Input, volume: Volume, like: Grid | None, as_labels: bool) -> Iterator[RawImage]:
    if isinstance(image.source, SpatialImage):
        volumes = read_nibabel_image(image.name, image.source, volume)
    elif image.path is None:
        raise InputError(f"An image is a path or a nibabel image, not a {type(image.source).__name__}.")
    else:
        volumes = _read_path(image.path, image.series, volume, like, as_labels)
    try:
        for raw in volumes:
            directions = raw.grid.directions
            if np.abs(directions.T @ directions - np.eye(raw.grid.ndim)).max() > _SHEAR_COSINE:
                raw.warnings.append(
                    "The voxel axes are not at right angles. "
                    "The shear is kept, but ITK and ANTs cannot read it."
                )
            yield oriented(raw, image.orientation, like)
    except ChoiceNeeded as choice:
        raise InputError(choice.advice(image.option)) from None


def _read_path(
    path: Path, series: str | int | None, volume: Volume, like: Grid | None, as_labels: bool
) -> Iterator[RawImage]:
    """Readers other than NIfTI's are imported when a file needs them, as they are slow to load."""
    _check_readable(path)
    suffix = formats.image_suffix(path)
    if path.is_dir() or formats.is_dicom_file(path):
        from clinmorph.io.dicom.volume import read_dicom

        export = path.parent if path.name.upper() == "DICOMDIR" else path
        yield from read_dicom(export, series, volume, as_labels)
    elif formats.is_zip(path):
        with unpacked(path) as content:
            yield from _read_path(content, series, volume, like, as_labels)
    elif formats.archive_suffix(path):
        raise InputError(f"{path} is an archive, and only zip files are read. Unpack it.")
    elif suffix in formats.ITK_SUFFIXES:
        from clinmorph.io.itk_formats import read_itk_file

        yield from read_itk_file(path, volume)
    elif suffix in formats.PICTURE_SUFFIXES:
        from clinmorph.io.pictures import read_picture

        for raw in read_picture(path, volume, as_labels):
            if like is not None and like.shape == raw.grid.shape:
                raw.grid = like
            yield raw
    else:
        yield from read_nibabel_file(path, volume)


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
