"""A stand-in for a clinical scan, made from the atlas, whose true labels are known."""

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.rotations import rotation_about

_DEFORMATION_MM = 2.5
_NOD_DEGREES = 12.0


def make_demo_scan(atlas: Atlas, seed: int = 0) -> tuple[Scan, np.ndarray]:
    """The atlas bent, nodded, shrunk and cut into 22 noisy slices 6.5 mm apart, with its labels."""
    rng = np.random.default_rng(seed)
    coarse = atlas.grid.with_spacing(4.0)
    vectors_mm = smooth(rng.standard_normal((*coarse.shape, 3)), coarse, 14.0)
    vectors_mm *= _DEFORMATION_MM / vectors_mm[8:-8, 8:-8, 8:-8].std()
    linear = rotation_about(0, np.radians(_NOD_DEGREES)) * [1.12, 1.06, 1.1]
    grid = Grid.centred((200, 220, 22), (1.0, 1.0, 6.5), (20.0, 35.0, -40.0))
    pose = Mapping.from_affine(homogeneous(linear, [0, -18, 10] - linear @ grid.centre_mm))
    to_atlas = pose.then(Mapping.from_displacement(coarse, vectors_mm))
    planes = [Mapping.from_affine(homogeneous(np.eye(3), [0, 0, mm])) for mm in (-1.7, 0.0, 1.7)]
    slabs = np.mean([resample(atlas.image.data, atlas.grid, grid, p.then(to_atlas)) for p in planes], axis=0)
    noisy = np.abs(slabs + rng.normal(0, 3, grid.shape))
    return Scan(noisy, grid), resample_labels(atlas.labels, atlas.grid, grid, to_atlas)
