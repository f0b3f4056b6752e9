"""Heads of known contrast, lesions and skull, made from the atlas's tissues."""

import numpy as np
import pytest
from scipy import ndimage

from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import tissue_classes
from clinmorph.geometry import Grid, Scan, resample

GRID = Grid.centred((176, 208, 26), (1.0, 1.0, 6.0), (0, -18, 13))
# Fluid, grey matter and white matter.
BRIGHTNESS = {"FLAIR": (0.2, 1.18, 1.0), "T1w": (0.25, 0.72, 1.0), "T2w": (3.0, 1.4, 1.0)}


@pytest.fixture(scope="session")
def head_of():
    """From a contrast and balls of lesion, each a centre and a radius, to a scan and its mask."""
    atlas = load_atlas()
    t1 = resample(atlas.image.data, atlas.grid, GRID)
    tissues = resample(atlas.tissues, atlas.grid, GRID) / 255
    classes = tissue_classes(np.array([44, 40, 35, 51, 4]))
    white, fluid = tissues[..., classes[:3]].sum(-1), tissues[..., classes[3:]].sum(-1)
    near = ndimage.binary_dilation(tissues[..., 0] < 0.5, np.ones((7, 7, 1)))
    t1 /= np.median(t1[white > 0.9])

    def make(contrast, balls=()):
        of_fluid, of_grey, of_white = BRIGHTNESS[contrast]
        grey = 1 - tissues[..., 0] - white - fluid
        data = (
            of_fluid * fluid
            + of_grey * grey
            + of_white * white
            + tissues[..., 0] * np.where(near, of_fluid, t1)
        )
        mask = np.zeros(GRID.shape, bool)
        for centre_mm, radius_mm in balls:
            mask |= np.linalg.norm(GRID.points_mm() - centre_mm, axis=-1) < radius_mm
        data = ndimage.gaussian_filter(np.where(mask, 1.7, data), (0.6, 0.6, 0))
        return Scan(np.abs(data + np.random.default_rng(0).normal(0, 0.02, GRID.shape)), GRID), mask

    return make
