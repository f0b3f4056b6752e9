"""Read an image file as a Scan or a label map."""

import os
import zlib
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import SpatialImage

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Scan

ImageSource = str | os.PathLike[str] | SpatialImage


def read_scan(source: ImageSource) -> Scan:
    """Read a path or a nibabel image."""
    data, grid, header = _read(source)
    return Scan(np.nan_to_num(data.astype(np.float32)), grid, header=header)


def read_labels(source: ImageSource) -> tuple[np.ndarray, Grid]:
    """Read a label map or a mask as exact integers."""
    data, grid, _ = _read(source)
    if data.dtype.kind == "f":
        if not np.array_equal(data, np.round(data)):
            raise InputError(f"{source} is not a label map: it holds values that are not whole numbers.")
        data = data.astype(np.int64)
    return np.ascontiguousarray(data), grid


def _read(source: ImageSource) -> tuple[np.ndarray, Grid, Any]:
    if not isinstance(source, SpatialImage) and not Path(source).is_file():
        raise InputError(f"{source} does not exist.")
    try:
        image: Any = source if isinstance(source, SpatialImage) else nib.load(source)
        data = np.asanyarray(image.dataobj)
    except (ImageFileError, OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} cannot be read as an image: {error}") from error
    kept = [*range(data.ndim), 3]
    return data, Grid(data.shape, image.affine[np.ix_(kept, kept)]), image.header
