"""Examples for FlowReg: rigidly aligned volumes for A, and affinely aligned axial slices for O."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Mapping, resample
from clinmorph.geometry.grid import homogeneous, transform_points
from clinmorph.io.cohorts import Case
from clinmorph.methods.flowreg.inputs import (
    FixedImage,
    as_levels,
    atlas_like,
    contrast_table,
    fixed_image,
    scaled_volume,
)
from clinmorph.methods.sparsevm.inputs import network_grid
from clinmorph.simulate import random_pose
from data_prep.cohort import Cohort
from data_prep.pool import Sample, simulated_copies
from lightning_modules.data import CohortDataModule

__all__ = ["AxialSlices", "RigidVolumes"]

_LEVELS = np.linspace(0, 1, 256, dtype=np.float32)


class RigidVolumes(CohortDataModule):
    """FlowReg-A's data. The network sees `image`, and the loss is taken on `comparable`.

    That is the same head before its contrast and slices were simulated, in the atlas's intensities.

    Args:
        shape: the volumes' shape, which must be the network's.
        voxel_mm: their spacing along each axis. `spacing_mm` is only that of the simulation.
    """

    def __init__(
        self,
        cohorts: list[Cohort],
        shape: Sequence[int] = (256, 256, 55),
        voxel_mm: Sequence[float] = (0.9, 0.9, 3.0),
        **kwargs: Any,
    ) -> None:
        super().__init__(cohorts, **kwargs)
        self.shape, self.voxel_mm = list(shape), list(voxel_mm)

    def sample_settings(self) -> list[Any]:
        return [*super().sample_settings(), self.shape, self.voxel_mm]

    def samples(self, case: Case, cohort: Cohort, seeds: Sequence[int], training: bool) -> Iterator[Sample]:
        fixed = fixed_image(self.shape, self.voxel_mm)
        grid = fixed.grid
        for copy in simulated_copies(case, cohort, seeds, training, self.spacing_mm, self.cache_folder):
            rigid = Mapping.from_affine(_rigid_part(copy.to_atlas, grid.centre_mm))
            stretch = rigid.inverse().then(Mapping.from_affine(copy.to_atlas))
            clean = as_levels(scaled_volume(copy.clean, rigid, grid, fixed.region))
            confidence = copy.clean.confidence(grid, rigid.inverse())
            atlas, region = (resample(volume, grid, grid, stretch) for volume in (fixed.image, fixed.region))
            yield {
                "image": as_levels(scaled_volume(copy.scan, rigid, grid, fixed.region)),
                "comparable": as_levels(contrast_table(clean, atlas, confidence * region)[clean]),
                "confidence": as_levels(confidence),
                "classes": copy.classes_on(grid, rigid),
            }

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        """`pose` is a further misalignment for the module to apply, in half-extents about the centre."""
        flip, gamma, pose = 1, 1.0, np.eye(4)
        if rng is not None:
            flip, gamma = rng.choice([-1, 1]), float(np.exp(rng.uniform(-0.3, 0.3)))
            pose = random_pose(rng, np.zeros(3), 3.0, 0.05, 2.5)
            pose[:3, :3] += rng.uniform(-0.015, 0.015, (3, 3)) + rng.uniform(-0.04, 0.04) * np.eye(3)
            half_extents_mm = np.append(np.multiply(self.shape, self.voxel_mm) / 2, 1)
            pose = pose * half_extents_mm / half_extents_mm[:, None]
        volumes = {name: volume[None, ::flip] for name, volume in sample.items()}
        return {
            "image": (_LEVELS**gamma).take(volumes["image"]),
            "comparable": _LEVELS.take(volumes["comparable"]),
            "confidence": _LEVELS.take(volumes["confidence"]),
            "classes": volumes["classes"].copy(),
            "pose": pose.astype(np.float32),
        }


class AxialSlices(CohortDataModule):
    """FlowReg-O's data: slices of the pool that SparseVM trains on, in the atlas's intensities.

    A held-out example is the whole volume instead.

    Args:
        slices: how many an example takes from one scan, acquired ones above all.
    """

    def __init__(self, cohorts: list[Cohort], slices: int = 6, **kwargs: Any) -> None:
        super().__init__(cohorts, **kwargs)
        if slices < 1:
            raise InputError(f"An example needs at least one slice, not {slices}.")
        self.slices = slices

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        if rng is None:
            return dict(sample)
        fixed = slice_stack(self.spacing_mm)
        flip, shift = rng.choice([-1, 1]), tuple(rng.integers(-1, 2, 3) * (self.spacing_mm < 3))
        levels, confidence, classes = (
            np.roll(sample[name][::flip], shift, (0, 1, 2)) for name in ("image", "confidence", "classes")
        )
        acquired = (confidence[::4, ::4] * fixed.region[::4, ::4]).sum(axis=(0, 1)) + 1.0
        slices = rng.choice(
            len(acquired), self.slices, self.slices > len(acquired), acquired / acquired.sum()
        )
        gamma = float(np.exp(rng.uniform(-0.2, 0.2)))
        return {
            "slices": slices,
            "moving": atlas_like(levels, confidence, fixed, slices) ** gamma,
            "confidence": _LEVELS.take(np.moveaxis(confidence[..., slices], -1, 0)),
            "classes": np.moveaxis(classes[..., slices], -1, 0),
        }


def slice_stack(spacing_mm: float) -> FixedImage:
    """The atlas on the grid of the shared pool."""
    return fixed_image(network_grid(spacing_mm).shape, spacing_mm)


def _rigid_part(to_atlas: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """The rotation and shift that agree with an affine at the atlas's centre, as the rigid start does."""
    left, _, right = np.linalg.svd(to_atlas[:3, :3])
    return homogeneous(
        left @ right, centre_mm - left @ right @ transform_points(np.linalg.inv(to_atlas), centre_mm)
    )
