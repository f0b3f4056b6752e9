"""Examples for FlowReg: rigidly aligned volumes for A, and affinely aligned axial slices for O."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.grid import homogeneous, transform_points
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
from data_prep.base import Item
from data_prep.slices import weighted_scan
from data_prep.synthesis.slabs import SHARES
from data_prep.training.cohort import Cohort
from data_prep.training.pool import Sample, classes_on
from data_prep.volumes import as_array, as_mapping, grid_of
from lightning_modules.data import CohortDataModule
from lightning_modules.data.volumes import LEVELS, may_mirror

__all__ = ["AxialSlices", "RigidVolumes"]

_FIT_STRIDE = 13


class RigidVolumes(CohortDataModule):
    """FlowReg-A's data. The network sees `image`, and the loss is taken on `comparable`.

    That is a synthesised head's T1 image, or else the scan in the atlas's intensities.

    Args:
        shape: the volumes' shape, which must be the network's.
        voxel_mm: their spacing along each axis. `spacing_mm` is only that of the simulation.
        poses: how many misalignments of one scan an example holds.
    """

    default_transforms = ()

    def __init__(
        self,
        cohorts: list[Cohort],
        shape: Sequence[int] = (256, 256, 55),
        voxel_mm: Sequence[float] = (0.9, 0.9, 3.0),
        poses: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(cohorts, **kwargs)
        if poses < 1:
            raise InputError(f"An example needs at least one pose, not {poses}.")
        self.shape, self.voxel_mm, self.poses = list(shape), list(voxel_mm), poses

    def sample_settings(self) -> list[Any]:
        return [*super().sample_settings(), self.shape, self.voxel_mm]

    def _finished(self, item: Item) -> Sample:
        fixed = fixed_image(self.shape, self.voxel_mm)
        grid, scan, to_atlas = fixed.grid, weighted_scan(item, "image"), np.asarray(item["to_atlas"])
        rigid = Mapping.from_affine(_rigid_part(to_atlas, grid.centre_mm))
        in_scan = Grid(grid.shape, rigid.inverse().affine @ grid.affine)
        image = as_levels(scaled_volume(scan, rigid, grid, fixed.region))
        confidence = scan.confidence(in_scan)
        if "tissues" in item:
            t1 = Scan(as_array(item["tissues"])[SHARES.index("t1")], grid_of(item["tissues"]))
            comparable = as_levels(scaled_volume(t1, rigid, grid, fixed.region))
        else:
            stretch = rigid.inverse().then(Mapping.from_affine(to_atlas))
            atlas, region = (resample(volume, grid, grid, stretch) for volume in (fixed.image, fixed.region))
            comparable = as_levels(contrast_table(image, atlas, confidence * region)[image])
        volumes = {"image": image, "comparable": comparable, "confidence": as_levels(confidence)}
        if "teacher" in item:  # the affine nearest to its field
            points_mm = in_scan.to_world(np.argwhere(fixed.region)[::_FIT_STRIDE])
            ones = np.ones((len(points_mm), 1))
            fit = np.linalg.lstsq(np.hstack([points_mm, ones]), as_mapping(item["teacher"])(points_mm))[0]
            to_atlas = homogeneous(fit[:3].T, fit[3])
        centred = homogeneous(np.diag(self._half_extents_mm), grid.centre_mm)
        target = np.linalg.inv(centred) @ rigid.affine @ np.linalg.inv(to_atlas) @ centred
        return {**volumes, "classes": classes_on(item, in_scan), "target": target}

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        """Matrices are in half-extents about the centre.

        Each `pose` is a further misalignment for the module to apply. `target` is the right answer, from the
        atlas to the volumes as they are here.
        """
        flip, gamma, poses = 1, 1.0, [np.eye(4)]
        if rng is not None:
            flip, gamma = rng.choice([-1, 1]), float(np.exp(rng.uniform(-0.3, 0.3)))
            poses = [self._pose(rng) for _ in range(self.poses)]
        volumes = {
            name: sample[name][None, ::flip] for name in ("image", "comparable", "confidence", "classes")
        }
        mirror = np.diag([flip, 1, 1, 1])
        return {
            "image": (LEVELS**gamma).take(volumes["image"]),
            "comparable": LEVELS.take(volumes["comparable"]),
            "confidence": LEVELS.take(volumes["confidence"]),
            "classes": volumes["classes"].copy(),
            "pose": np.array(poses, np.float32),
            "target": (mirror @ sample["target"] @ mirror).astype(np.float32),
        }

    @property
    def _half_extents_mm(self) -> np.ndarray:
        return np.multiply(self.shape, self.voxel_mm) / 2

    def _pose(self, rng: np.random.Generator) -> np.ndarray:
        pose = random_pose(rng, np.zeros(3), 3.0, 0.05, 2.5)
        pose[:3, :3] += rng.uniform(-0.015, 0.015, (3, 3)) + rng.uniform(-0.04, 0.04) * np.eye(3)
        half_extents_mm = np.append(self._half_extents_mm, 1)
        return pose * half_extents_mm / half_extents_mm[:, None]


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
            return {name: sample[name] for name in ("image", "confidence", "classes")}
        fixed = slice_stack(self.spacing_mm)
        flip = rng.choice([-1, 1])
        if not may_mirror(sample):
            flip = 1
        levels, confidence, classes = (sample[name][::flip] for name in ("image", "confidence", "classes"))
        acquired = (confidence[::4, ::4] * fixed.region[::4, ::4]).sum(axis=(0, 1)) + 1.0
        slices = rng.choice(
            len(acquired), self.slices, self.slices > len(acquired), acquired / acquired.sum()
        )
        gamma = float(np.exp(rng.uniform(-0.2, 0.2)))
        return {
            "slices": slices,
            "moving": atlas_like(levels, confidence, fixed, slices) ** gamma,
            "confidence": LEVELS.take(np.moveaxis(confidence[..., slices], -1, 0)),
            "classes": np.moveaxis(classes[..., slices], -1, 0),
            "teacher_mm": self._teacher_slices(sample.get("teacher_mm"), slices),
            "has_teacher": bool("teacher_mm" in sample and flip == 1),
        }

    def _teacher_slices(self, field_mm: np.ndarray | None, slices: np.ndarray) -> np.ndarray:
        """The teacher's coarse field in the planes of `slices`, (slices, 3, X, Y), or zeros."""
        fine, coarse = network_grid(self.spacing_mm), self.teacher_grid
        if field_mm is None:
            return np.zeros((len(slices), 3, *coarse.shape[:2]), np.float32)
        last = coarse.shape[2] - 1
        heights = coarse.to_voxel(fine.to_world(np.outer(slices, [0, 0, 1])))[:, 2].clip(0, last)
        below = np.minimum(heights.astype(int), last - 1)
        lower, upper = field_mm[..., below], field_mm[..., below + 1]
        return np.moveaxis(lower + (heights - below) * (upper - lower), -1, 0).astype(np.float32)


def slice_stack(spacing_mm: float) -> FixedImage:
    """The atlas on the grid of the shared pool."""
    return fixed_image(network_grid(spacing_mm).shape, spacing_mm)


def _rigid_part(to_atlas: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """The rotation and shift that agree with an affine at the atlas's centre, as the rigid start does."""
    left, _, right = np.linalg.svd(to_atlas[:3, :3])
    return homogeneous(
        left @ right, centre_mm - left @ right @ transform_points(np.linalg.inv(to_atlas), centre_mm)
    )
