"""PNG, JPEG, TIFF and BMP, as 2D images in the world that ITK gives them."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from PIL import Image, UnidentifiedImageError

from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.io.itk_formats import quiet_itk
from clinmorph.io.raw import SIDES_UNKNOWN, RawImage, Volume, check_size, damaged, pick_volumes, to_grey

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP")


def read_picture(path: Path, volume: Volume, as_labels: bool) -> Iterator[RawImage]:
    """Pillow decodes, as ITK paints the rest of a truncated JPEG grey without failing."""
    name = str(path)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            quiet_itk(),
            Image.open(path, formats=_FORMATS) as picture,
        ):
            check_size(name, picture.size)
            format_name = picture.format or ""
            if format_name == "MPO":  # a camera's JPEG, with a preview as its second frame
                format_name = "JPEG"
            page_count = getattr(picture, "n_frames", 1) if format_name == "TIFF" else 1
            indices, pages = pick_volumes(name, (*picture.size, 1, page_count), volume), []
            if len(indices) > 1:
                check_size(name, (*picture.size, len(indices)))
            for index in indices:
                picture.seek(index)
                pages.append(_pixels(name, picture, as_labels).T)
    except InputError:
        raise
    except UnidentifiedImageError:
        raise InputError(f"{name} is not a PNG, JPEG, TIFF or BMP picture.") from None
    except Image.DecompressionBombError:
        limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
        raise InputError(f"{name} claims more pixels than the limit for a picture, {limit:,}.") from None
    except (OSError, ValueError, SyntaxError, EOFError, TypeError) as error:
        raise damaged(name) from error
    affine = np.diag([*-_pixel_size_mm(name, format_name), 1])
    warning = f"A picture has no anatomical orientation. {SIDES_UNKNOWN}."
    for page in pages:
        yield RawImage(page, Grid(page.shape, affine), [warning], volume_count=len(pages))


def _pixels(name: str, picture: Image.Image, as_labels: bool) -> np.ndarray:
    if picture.mode in ("1", "L", "F") or picture.mode.startswith("I"):
        stored = np.array(picture)
        return stored.astype(np.uint8 if picture.mode == "1" else stored.dtype.newbyteorder("="))
    grey = to_grey(np.array(picture.convert("RGB")))
    if not as_labels or grey.dtype == np.uint8:
        return grey
    if picture.mode == "P":
        return np.array(picture)
    raise InputError(
        f"{name} is in colour, so it is not a label map. Save it as grey values or with a palette."
    )


def _pixel_size_mm(name: str, format_name: str) -> np.ndarray:
    reader = sitk.ImageFileReader()
    reader.SetImageIO(f"{format_name}ImageIO")
    reader.SetFileName(name)
    try:
        with quiet_itk():
            reader.ReadImageInformation()
    except RuntimeError:  # a kind that ITK cannot read, such as one bit a pixel
        return np.ones(2)
    size_mm = np.array(reader.GetSpacing()[:2])
    return size_mm if np.isfinite(size_mm).all() and size_mm.min() > 0 else np.ones(2)
