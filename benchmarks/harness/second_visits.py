"""Scan one head again: in another pose, with another bias and noise, and with a change that is known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from clinmorph.atlas.labels import TISSUE_IDS, VENTRICLE_IDS
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.grid import homogeneous

_TURN_DEGREES, _SHIFT_MM, _BIAS, _NOISE = 6.0, 8.0, 0.12, 0.03
_SLAB_MM = (-2, -1, 0, 1, 2)
_FIELD_MM = np.array([190.0, 230.0, 140.0])

# The intensities on a grid, whose points the mapping takes into the head.
Tissue = Callable[[Grid, Mapping], np.ndarray]


@dataclass(frozen=True, eq=False)
class Ball:
    centre_mm: np.ndarray
    radius_mm: float
    brightness: float


def distances_mm(grid: Grid, point_mm: np.ndarray) -> np.ndarray:
    """Of each voxel of a grid without shear."""
    steps = zip(np.indices(grid.shape, sparse=True), grid.to_voxel(point_mm), grid.spacing_mm, strict=True)
    return np.sqrt(sum(np.float32((index - at) * mm) ** 2 for index, at, mm in steps))


@dataclass(frozen=True, eq=False)
class Head:
    """A scan, and labels that fill its skull."""

    scan: Scan
    labels: np.ndarray

    @property
    def is_thick(self) -> bool:
        """Whether its own slices are slabs already."""
        return bool(self.scan.grid.spacing_mm.max() > np.ptp(_SLAB_MM))

    @cached_property
    def ventricles(self) -> np.ndarray:
        return np.isin(self.labels, VENTRICLE_IDS)

    @cached_property
    def brain(self) -> np.ndarray:
        return (self.labels > 1) & ~self.ventricles

    @cached_property
    def inside(self) -> np.ndarray:
        return ndimage.binary_fill_holes(ndimage.binary_closing(self.labels > 0, iterations=2))

    @cached_property
    def centre_mm(self) -> np.ndarray:
        return self.scan.grid.to_world(np.argwhere(self.brain).mean(0))

    def unchanged(self, grid: Grid, pose: Mapping) -> np.ndarray:
        return resample(self.scan.data, self.scan.grid, grid, pose)

    def shrunk(self, loss: float) -> Tissue:
        """All that the skull holds is scaled, and fluid fills the gap."""
        factor = (1 - loss) ** (-1 / 3)
        scaling = Mapping.from_affine(homogeneous(factor * np.eye(3), (1 - factor) * self.centre_mm))
        fluid = np.median(self.scan.data[self.ventricles])

        def tissue(grid: Grid, pose: Mapping) -> np.ndarray:
            skull, kept = (
                resample(self.inside, self.scan.grid, grid, to) for to in (pose, pose.then(scaling))
            )
            kept = np.minimum(kept, skull)
            brain = kept * self.unchanged(grid, pose.then(scaling))
            return brain + (skull - kept) * fluid + (1 - skull) * self.unchanged(grid, pose)

        return tissue

    def flowed(self, fluid: np.ndarray, reach_mm: float, loss: float) -> tuple[Tissue, float, float]:
        """`fluid` widens at the cost of the tissue near it. With the true change of brain and ventricles."""
        grid = self.scan.grid
        slopes = np.stack(np.gradient(smooth(fluid, grid, reach_mm)), -1) @ np.float32(
            grid.world_to_voxel[:3, :3]
        )
        slopes *= np.clip(2 * smooth(self.inside, grid, 1.5) - 1, 0, 1)[..., None]
        askew = Rotation.from_rotvec([0.1, 0.1, 0.1]).as_matrix()
        counted = Grid.centred((130, 150, 130), 1.4, self.centre_mm, askew)

        def change(mask: np.ndarray, flow: Mapping) -> float:
            return float(resample(mask, grid, counted, flow).sum() / resample(mask, grid, counted).sum() - 1)

        amount = 1.0
        for _ in range(3):
            flow = Mapping.from_displacement(grid, amount * slopes)
            brain = change(self.brain, flow)
            amount *= -loss / brain
        return (
            (lambda grid, pose: self.unchanged(grid, pose.then(flow))),
            brain,
            change(self.ventricles, flow),
        )

    def new_lesions(self, count: int, rng: np.random.Generator) -> list[Ball]:
        """Of 6 to 10 mm, 20 mm apart or more, in white matter that looks healthy."""
        grid, data = self.scan.grid, self.scan.data
        white = np.isin(self.labels, TISSUE_IDS["white matter"])
        free = smooth(white & (data < 1.2 * np.median(data[white])), grid, 2.0) > 0.85
        places_mm, balls = grid.to_world(np.argwhere(free)), []
        for _ in range(count):
            balls.append(Ball(rng.choice(places_mm), rng.uniform(3, 5), rng.uniform(1.35, 1.7)))
            places_mm = places_mm[np.linalg.norm(places_mm - balls[-1].centre_mm, axis=1) > 20]
        return balls

    def acquire(
        self, tissue: Tissue, spacing_mm: float, rng: np.random.Generator, lesions: Sequence[Ball] = ()
    ) -> tuple[Scan, Mapping]:
        """Axial slices under an upright header, and the mapping from their points into the head."""
        turn = Rotation.from_euler("xyz", rng.uniform(-1, 1, 3) * _TURN_DEGREES, degrees=True).as_matrix()
        pose = Mapping.from_affine(homogeneous(turn, self.centre_mm + rng.uniform(-1, 1, 3) * _SHIFT_MM / 2))
        voxel_mm = np.array([0.9, 0.9, spacing_mm])
        shape = np.rint(_FIELD_MM / voxel_mm).astype(int).tolist()
        planes = [Grid.centred(shape, voxel_mm, (0, 0, z)) for z in _SLAB_MM]
        data = np.mean([tissue(one, pose) for one in (planes[2:3] if self.is_thick else planes)], 0)
        for ball in lesions:
            away_mm = (distances_mm(one, pose.inverse()(ball.centre_mm)) for one in planes)
            data *= 1 + (ball.brightness - 1) * np.mean([one < ball.radius_mm for one in away_mm], 0)
        bias = ndimage.zoom(rng.normal(0, _BIAS, (3, 3, 3)), 8, order=3, mode="nearest")
        bias = np.exp(ndimage.zoom(bias, np.array(shape) / 24, order=1))
        noise = rng.normal(0, _NOISE * np.median(self.scan.data[self.brain]), (2, *shape))
        data = np.hypot(data * bias + noise[0], noise[1]) * (data > 0) * rng.uniform(0.5, 2)
        origin_mm = rng.uniform(-1, 1, 3) * _SHIFT_MM
        to_centre = Mapping.from_affine(homogeneous(np.eye(3), -origin_mm))
        return Scan(data, Grid.centred(shape, voxel_mm, origin_mm)), to_centre.then(pose)
