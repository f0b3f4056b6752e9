"""Examples for FlowReg: rigidly aligned volumes for A, and axial slices of A's output for O."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.grid import homogeneous, transform_points
from clinmorph.geometry.levels import as_levels
from clinmorph.methods.flowreg.inputs import (
    FixedImage,
    atlas_like,
    contrast_table,
    fixed_image,
    scaled_volume,
)
from clinmorph.methods.flowreg.solve import carried_on
from clinmorph.methods.sparsevm.inputs import network_grid, network_input
from clinmorph.simulate import random_pose
from clinmorph.zoo import Model
from data_prep.base import Item
from data_prep.slices import weighted_scan
from data_prep.synthesis.slabs import SHARES
from data_prep.training import default_chains
from data_prep.training.classes import classes_on
from data_prep.training.cohort import Cohort
from data_prep.training.pool import Sample
from data_prep.volumes import as_array, grid_of
from lightning_modules.data import CohortDataModule
from lightning_modules.data.volumes import teacher_to

__all__ = ["AxialSlices", "RigidVolumes"]

_FIT_STRIDE = 13


class RigidVolumes(CohortDataModule):
    """FlowReg-A's data. The network sees `image`, and the loss is taken on `comparable`.

    That is the scan in the atlas's intensities; for the shipped atlas and a synthesised head, its T1 image.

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
        fixed = fixed_image(self.atlas, self.shape, self.voxel_mm)
        grid, scan, to_atlas = fixed.grid, weighted_scan(item, "image"), np.asarray(item["to_atlas"])
        rigid = Mapping.from_affine(_rigid_part(to_atlas, grid.centre_mm))
        in_scan = _in_scan(grid, rigid)
        image = as_levels(scaled_volume(scan, rigid, grid, fixed.region))
        confidence = scan.confidence(in_scan)
        if "tissues" in item and self.own_atlas is None:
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
            fit = np.linalg.lstsq(np.hstack([points_mm, ones]), teacher_to(self.atlas, item)(points_mm))[0]
            to_atlas = homogeneous(fit[:3].T, fit[3])
        centred = homogeneous(np.diag(self._half_extents_mm), grid.centre_mm)
        target = np.linalg.inv(centred) @ rigid.affine @ np.linalg.inv(to_atlas) @ centred
        return {**volumes, "classes": classes_on(item, in_scan), "target": target}

    def example(self, sample: Sample, rng: np.random.Generator | None) -> dict[str, Any]:
        """Volumes stay uint8, since at the paper's size a GPU would wait for floats to be copied.

        Matrices are in half-extents about the centre. Each `pose` is a further misalignment for the module to
        apply, as it does `gamma`. `target` is the right answer, from the atlas to the volumes as they are.
        """
        flip, gamma, poses = 1, 1.0, [np.eye(4)]
        if rng is not None:
            flip, gamma = rng.choice([-1, 1]), float(np.exp(rng.uniform(-0.3, 0.3)))
            poses = [self._pose(rng) for _ in range(self.poses)]
        volumes = "image", "comparable", "confidence", "classes"
        mirror = np.diag([flip, 1, 1, 1])
        return {
            **{name: sample[name][None, ::flip].copy() for name in volumes},
            "gamma": np.full((1, 1, 1, 1), gamma, np.float32),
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
    """FlowReg-O's data: slices of scans that the shipped FlowReg-A has aligned, in the atlas's intensities.

    A held-out example is the whole volume instead.

    Args:
        slices: how many an example takes from one scan, evenly spaced. Only these are resampled.
    """

    default_transforms = (default_chains.step("RandPoseErrord", "to_atlas"),)

    def __init__(self, cohorts: list[Cohort], slices: int = 6, **kwargs: Any) -> None:
        super().__init__(cohorts, **kwargs)
        if slices < 1:
            raise InputError(f"An example needs at least one slice, not {slices}.")
        self.slices = slices

    def _finished(self, item: Item) -> Any:
        """The item stays on its own grid, so that `example` may resample only what it takes."""
        scan = weighted_scan(item, "image")
        if "image_confidence" in item:
            scan = replace(scan, weights=as_array(item["image_confidence"])[0])
        scan = scan.reoriented()
        rigid = Mapping.from_affine(_rigid_part(np.asarray(item["to_atlas"]), NETWORK_GRID.centre_mm))
        return {**item, "scan": scan, "aligned": carried_on([_flowreg_a()], scan, load_atlas(), rigid)}

    def example(self, sample: Any, rng: np.random.Generator | None) -> dict[str, Any]:
        scan, aligned, stack = sample["scan"], sample["aligned"], slice_stack(self.atlas, self.spacing_mm)
        if rng is None:
            image, confidence = network_input(scan, aligned, self.spacing_mm)
            classes = classes_on(sample, _in_scan(stack.grid, aligned))
            return {"image": as_levels(image), "confidence": as_levels(confidence), "classes": classes}
        depth = stack.grid.shape[2]
        count = min(self.slices, depth)
        step = depth // count
        first = int(rng.integers(depth - step * (count - 1)))
        taken = slice(first, first + step * count, step)
        fixed = stack.axial(taken)
        grid = _in_scan(fixed.grid, aligned)
        # The atlas is not symmetric, so a mirrored scan loses its teacher. Only the few real scans do.
        flip = rng.choice([-1, 1]) if "teacher" not in sample or "taught" in sample else 1
        levels, confidence, classes = (
            volume[::flip]
            for volume in (
                as_levels(scaled_volume(scan, aligned, fixed.grid, fixed.region, self.spacing_mm)),
                scan.confidence(fixed.grid, aligned.inverse()),
                classes_on(sample, grid),
            )
        )
        has_teacher = bool("teacher" in sample and flip == 1)
        coarse = fixed.grid.with_spacing((*self.teacher_grid.spacing_mm[:2], fixed.grid.spacing_mm[2]))
        teacher = Mapping.identity()
        if has_teacher:
            teacher = aligned.inverse().then(teacher_to(self.atlas, sample))
        return {
            "slices": np.arange(depth)[taken],
            "moving": atlas_like(levels, confidence, fixed, np.arange(count))
            ** float(np.exp(rng.uniform(-0.2, 0.2))),
            "confidence": np.moveaxis(confidence, -1, 0).copy(),
            "classes": np.moveaxis(classes, -1, 0).copy(),
            "teacher_mm": teacher.displacement_mm(coarse).transpose(2, 3, 0, 1).astype(np.float32),
            "has_teacher": has_teacher,
        }


def slice_stack(atlas: Atlas, spacing_mm: float) -> FixedImage:
    """The atlas on the grid of the shared pool."""
    return fixed_image(atlas, network_grid(spacing_mm).shape, spacing_mm)


@cache
def _flowreg_a() -> Model:
    return Model.load("flowreg_a")


def _in_scan(grid: Grid, to_atlas: Mapping) -> Grid:
    return Grid(grid.shape, to_atlas.inverse().affine @ grid.affine)


def _rigid_part(to_atlas: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """The rotation and shift that agree with an affine at the atlas's centre, as the rigid start does."""
    left, _, right = np.linalg.svd(to_atlas[:3, :3])
    return homogeneous(
        left @ right, centre_mm - left @ right @ transform_points(np.linalg.inv(to_atlas), centre_mm)
    )
