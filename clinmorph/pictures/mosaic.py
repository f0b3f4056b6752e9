"""A few acquired slices in one picture, by which a registration can be judged at a glance."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from clinmorph.atlas.labels import TISSUE_IDS
from clinmorph.geometry import Scan
from clinmorph.pictures.drawing import LESION_COLOUR, Grey, Regions, overlay
from clinmorph.pictures.views import View, acquired_views

SLICES = 8
_ACROSS = 4
_CAPTIONED_PIXELS = 200


def telling_views(scan: Scan, pixels: int, labels: np.ndarray | None, anatomical: bool) -> list[View]:
    """Slices spread over the brain. An even spread can step over the hippocampus, so one goes through it."""
    through = np.isin(labels, TISSUE_IDS["hippocampus"]) if anatomical and labels is not None else None
    return acquired_views(scan, SLICES, pixels, labels, through)


def mosaic(
    scan: Scan,
    views: Sequence[View],
    labels: np.ndarray | None,
    warped: np.ndarray | None,
    anatomical: bool,
    lesions: np.ndarray | None = None,
) -> Image.Image:
    """The labels' outlines, or without labels a chequerboard of the scan and the `warped` target."""
    grey = Grey.of(scan.data, scan.grid, labels if anatomical else None)
    tiles = [grey.paint(view) for view in views]
    height, width = views[0].shape
    if labels is None and warped is not None:
        target = Grey.of(warped, scan.grid)
        squares = Image.fromarray(np.indices((4, 4)).sum(axis=0) % 2 == 0).resize((width, height))
        tiles = [Image.composite(t, target.paint(v), squares) for t, v in zip(tiles, views, strict=True)]
    layers = [] if labels is None else [Regions.of(labels, scan.grid, anatomical)]
    layers += [] if lesions is None else [Regions(lesions.view(np.uint8), scan.grid, [LESION_COLOUR])]
    for layer in layers:
        tiles = [overlay(t, layer.outlined(layer.on(v))) for t, v in zip(tiles, views, strict=True)]
    across, pixels = min(len(views), _ACROSS), max(height, width)
    picture = Image.new("RGB", (width * across, pixels * -(-len(views) // across)))
    pen = ImageDraw.Draw(picture)
    for place, (tile, view) in enumerate(zip(tiles, views, strict=True)):
        left, top = place % across * width, place // across * pixels
        picture.paste(tile, (left, top + (pixels - height) // 2))
        if pixels >= _CAPTIONED_PIXELS and len(views) > 3:
            pen.text((left + 3, top + pixels - 14), view.caption, "silver")
            pen.text((left + 3, top + pixels // 2), view.marks[0], "silver")
    return picture


def as_png(picture: Image.Image) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, "PNG")
    return buffer.getvalue()
