"""Draw the README's picture: a scan with its structures and lesions, and a follow-up's two visits."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import load_cases
from clinmorph.change.comparison import Change
from clinmorph.pictures.drawing import LESION_COLOUR, Grey, Regions, overlay
from clinmorph.pictures.views import acquired_views

_PIXELS = 320


def visits(change: Change) -> list[Image.Image]:
    """The slice with the most of new lesions, before and after."""
    assert change.new_wmh is not None
    second = change.visits[1]
    grey = Grey.of(second.scaled, second.scan.grid, second.labels)
    new = Regions((change.new_wmh == 1).view(np.uint8), grey.grid, [LESION_COLOUR])
    views = acquired_views(second.scan, None, _PIXELS, second.labels)
    view = max(views, key=lambda one: np.count_nonzero(new.on(one)))
    before, after = replace(grey, data=change.earlier).paint(view), grey.paint(view)
    return [before, overlay(after, new.outlined(new.on(view)))]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("picture", type=Path)
    options = parser.parse_args()
    result = clinmorph.register(load_cases("clinical", options.work, options.data)[0].image)
    views = acquired_views(result.scan, 5, _PIXELS, result.labels)[2:4]
    pair = (options.data / f"ljubljana/patient01_study{number}_FLAIR.nii.gz" for number in (1, 2))
    tiles = [result.picture(views), *visits(clinmorph.follow(*pair))]
    picture, left = Image.new("RGB", (sum(tile.width for tile in tiles), _PIXELS)), 0
    for tile in tiles:
        picture.paste(tile, (left, (_PIXELS - tile.height) // 2))
        left += tile.width
    picture.save(options.picture, quality=85)


if __name__ == "__main__":
    exit_with(main)
