"""Paint small-vessel disease into a FLAIR scan: from a few spots to confluent sheets."""

from dataclasses import dataclass

import numpy as np

from clinmorph.geometry import Grid, Mapping, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.grid import homogeneous
from data_prep.synthesis.noise import smooth_noise, unit

# In the right hemisphere of the atlas: the centre and the radius of each place where the disease starts.
_SEATS_MM = {
    "frontal horn": ((21, 28, 8), 13),
    "trigone": ((29, -56, 16), 17),
    "corona radiata": ((27, -12, 28), 19),
    "parietal white matter": ((27, -44, 34), 15),
    "frontal white matter": ((24, 14, 30), 15),
    "external capsule": ((32, 2, 0), 9),
}
_VOXEL_MM = 2.0
_SUBSLICES = (-0.3, 0.0, 0.3)  # of the distance between slices
# Raters draw the border at about this many times healthy white matter's brightness.
BORDER = 1.2


@dataclass(frozen=True)
class Disease:
    """What is painted into real scans.

    Args:
        share: of a masked scan's copies. One with no mask is always painted.
        volume_ml: the range of its volume.
        excess: the range of how much brighter than healthy white matter its core is.
    """

    share: float = 0.5
    volume_ml: tuple[float, float] = (1.5, 170.0)
    excess: tuple[float, float] = (0.35, 1.1)


def small_vessel_gain(
    grid: Grid,
    white: np.ndarray,
    ventricles: np.ndarray,
    to_atlas: Mapping,
    disease: Disease,
    rng: np.random.Generator,
) -> np.ndarray:
    """The factor by which the disease brightens each voxel of a slices-first grid.

    `white` and `ventricles` are the scan's own shares of those tissues.
    """
    volume_ml = rng.uniform(*np.power(disease.volume_ml, 0.4)) ** 2.5
    isotropic = grid.with_spacing(_VOXEL_MM)
    in_white, in_ventricles = (
        resample(*shrink(one, grid, _VOXEL_MM), isotropic) for one in (white, ventricles)
    )
    liability = _liability(isotropic, in_white, in_ventricles, to_atlas, rng)
    ranked = np.sort(liability[in_white > 0.5])[::-1]
    count = min(1000 * volume_ml / _VOXEL_MM**3, 0.45 * len(ranked))
    liability -= ranked[int(count)]
    spots = smooth_noise(isotropic, rng.uniform(2.5, 5), rng) + 1.2 * np.minimum(liability, 0)
    spots -= np.percentile(spots[in_white > 0.5], 100 - np.exp(rng.uniform(np.log(0.05), np.log(2.5))))
    fields = np.stack([liability / rng.uniform(0.05, 0.3), spots / rng.uniform(0.2, 0.5)], -1)

    ragged = rng.uniform(0, 0.35) * smooth_noise(grid, rng.uniform(2, 4), rng)
    share = np.zeros(grid.shape, np.float32)
    for offset in _SUBSLICES:
        plane = Grid(grid.shape, homogeneous(np.eye(3), offset * grid.affine[:3, 0]) @ grid.affine)
        depth = resample(fields, isotropic, plane, fill=-9).max(-1) + ragged
        share += (0.5 + 0.5 * np.tanh(depth - 0.15)) / len(_SUBSLICES)
    # Dirty white matter, which nobody marks, surrounds the lesions.
    haze = rng.uniform(0, 0.15) * unit(2 * smooth(share, grid, 5.0))
    mottling = np.exp(rng.uniform(0.05, 0.25) * smooth_noise(grid, rng.uniform(5, 18), rng))
    height = np.exp(rng.uniform(*np.log(disease.excess))) * mottling
    return 1 + smooth(unit(1.6 * white), grid, 0.7) * (share * height + (1 - share) * haze)


def _liability(
    grid: Grid, white: np.ndarray, ventricles: np.ndarray, to_atlas: Mapping, rng: np.random.Generator
) -> np.ndarray:
    """Highest beside the ventricles and in deep white matter; lowest under the cortex and in the callosum."""
    points_mm = to_atlas(grid.points_mm()).astype(np.float32)
    points_mm[..., 0] = np.abs(points_mm[..., 0])
    seats = sum(
        rng.uniform(0.2, 1) * np.exp(-0.5 * np.square((points_mm - centre) / radius).sum(-1))
        for centre, radius in _SEATS_MM.values()
    )
    beside = np.sqrt(unit(2 * smooth(ventricles, grid, rng.uniform(3, 8))))
    depth = smooth(unit(white + ventricles), grid, 3.5)
    spared = unit((15 - points_mm[..., 0]) / 9) + unit((-2 - points_mm[..., 2]) / 25)
    lumps = sum(
        rng.uniform(0.2, 1) * most * smooth_noise(grid, mm, rng)
        for mm, most in ((4, 0.25), (9, 0.3), (40, 0.15))
    )
    return np.asarray(seats + rng.uniform(0.3, 1.5) * beside + 1.3 * depth - 1.3 * spared + lumps, np.float32)
