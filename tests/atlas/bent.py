"""A cohort's own atlas without the cost of building one: the shipped one, bent by a known link."""

import numpy as np

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas.model import SHAPE_GRID, save_atlas
from clinmorph.geometry import Mapping, Scan, resample


def wave(mm):
    return Mapping.from_displacement(SHAPE_GRID, mm * np.sin(SHAPE_GRID.points_mm()[..., [1, 2, 0]] / 25))


def write_bent_atlas(folder, mm=4):
    shipped, link = load_atlas(), wave(mm)
    grid = shipped.grid.with_spacing(3.0)
    image, tissues = (
        resample(one, shipped.grid, grid, link) for one in (shipped.image.data, shipped.tissues)
    )
    labels, tissues = shipped.labels_on(grid, link), tissues.round().astype(np.uint8)
    save_atlas(Atlas(Scan(image, grid), labels, shipped.label_names, tissues=tissues, link=link), folder, {})
    return folder
