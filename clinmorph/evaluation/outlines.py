"""A result's outlines and the truth's on a few acquired slices."""

from dataclasses import dataclass

import numpy as np

from clinmorph.geometry import Scan
from clinmorph.pictures.drawing import Grey, Regions, overlay
from clinmorph.pictures.views import acquired_views

FOUND_COLOUR, TRUE_COLOUR = (253, 224, 71), (34, 211, 238)
_SLICES, _PIXELS = 5, 300
_DIMMING = 0.72  # so that outlines show on bright white matter


@dataclass(frozen=True)
class Strip:
    """RGB slices, and the directions at their left and right edges."""

    slices: list[np.ndarray]
    marks: tuple[str, str]


def outline_strip(scan: Scan, found: np.ndarray | None, truth: np.ndarray | None) -> Strip:
    """`found` and `truth` are numbered structures on the scan's grid."""
    layers = []
    for numbers, colour in ((truth, TRUE_COLOUR), (found, FOUND_COLOUR)):
        if numbers is not None:
            regions = Regions.of(numbers, scan.grid, anatomical=False)
            layers.append(Regions(regions.numbers, scan.grid, [colour] * len(regions.colours)))
    grey = Grey.of(scan.data, scan.grid)
    views = acquired_views(scan, _SLICES, _PIXELS, found if truth is None else truth)
    slices = []
    for view in views:
        image = grey.paint(view).point(lambda level: round(_DIMMING * level)).convert("RGB")
        for layer in layers:
            image = overlay(image, layer.outlined(layer.on(view)))
        slices.append(np.asarray(image))
    return Strip(slices, views[0].marks[:2])
