"""Voxels on a grid, with what is known of how they were acquired."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from clinmorph.geometry import kernels
from clinmorph.geometry.grid import Grid
from clinmorph.geometry.mapping import Mapping
from clinmorph.geometry.sampling import resample

_ANISOTROPY_OF_SLICES = 1.2


@dataclass(frozen=True)
class DicomOrigin:
    """`patient` holds salted digests of the identity tags, each empty where its tag is."""

    modality: str
    patient: tuple[bytes, ...] = field(default=(), repr=False)

    def is_other_patient(self, other: "DicomOrigin") -> bool:
        return any(a and b and a != b for a, b in zip(self.patient, other.patient, strict=False))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """The digests never leave the process that salted them."""
        return DicomOrigin, (self.modality,)


@dataclass(frozen=True, eq=False)
class Scan:
    """A 2D or 3D image.

    Attributes:
        data: float32 intensities of shape `grid.shape`.
        slice_axis: the axis across slices. Left out, it is the one with clearly the widest spacing;
            isotropic and 2D images have none.
        thickness_mm: slice thickness, where the file states it. The grid holds the slice spacing.
        weights: confidence in each voxel, 0 to 1, where some are missing or interpolated.
        header: the NIfTI header read with it, so that outputs on this grid repeat its geometry.
        warnings: what the reader had to assume, in plain words.
        dicom: what its DICOM files said of their modality and patient.
    """

    data: np.ndarray
    grid: Grid
    slice_axis: int | None = None
    thickness_mm: float | None = None
    weights: np.ndarray | None = None
    header: Any = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    dicom: DicomOrigin | None = None

    def __post_init__(self) -> None:
        for name in ("data", "weights"):
            array = getattr(self, name)
            if array is None:
                continue
            if array.shape != self.grid.shape:
                raise ValueError(f"Scan {name} of shape {array.shape} do not fit grid {self.grid.shape}.")
            object.__setattr__(self, name, np.require(array, np.float32, ["C", "W"]))
        spacing_mm = self.grid.spacing_mm
        is_sliced = self.grid.ndim == 3 and spacing_mm.max() > _ANISOTROPY_OF_SLICES * sorted(spacing_mm)[1]
        if self.slice_axis is None and is_sliced:
            object.__setattr__(self, "slice_axis", int(spacing_mm.argmax()))

    def resample(self, target: Grid, mapping: Mapping | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The image and its confidence mask on `target`. `mapping` takes target points to the scan's."""
        return resample(self.data, self.grid, target, mapping), self.confidence(target, mapping)

    def confidence(self, target: Grid, mapping: Mapping | None = None) -> np.ndarray:
        """1 where a slice passes through a target voxel, 0 where it is interpolated or out of view.

        As in Lewis et al. 2020, a slice counts as one target voxel thick and the mask is interpolated
        linearly. The true thickness plays no part, so a DICOM series and its NIfTI copy agree.
        """
        axis = self.slice_axis or 0
        reach_slices = 1.0
        if self.slice_axis is not None:
            reach_slices = float(target.spacing_mm.min() / self.grid.spacing_mm[axis])
        shape, to_voxel = kernels.lift_shape(self.grid.shape), kernels.lift_matrix(self.grid.world_to_voxel)
        mask = np.zeros(target.shape, np.float32)
        (mapping or Mapping.identity(target.ndim)).visit(
            target,
            lambda points, rows: kernels.sample_slice_confidence(
                points, shape, to_voxel, axis, reach_slices, mask.reshape(-1)[rows]
            ),
        )
        if self.weights is not None:
            mask *= resample(self.weights, self.grid, target, mapping)
        return mask

    def reoriented(self, directions: np.ndarray | None = None) -> "Scan":
        """The same voxels, with axes swapped and flipped to lie closest to `directions` (default RAS).

        Solvers start with this, so that their result does not depend on how a file orders its axes.
        """
        axes = range(self.grid.ndim)
        cosines = self.grid.directions if directions is None else directions.T @ self.grid.directions
        order = max(itertools.permutations(axes), key=lambda order: np.abs(cosines[axes, order]).sum())
        flips = tuple(slice(None, None, -1 if cosines[axis, order[axis]] < 0 else 1) for axis in axes)
        swapped = Grid(tuple(self.grid.shape[a] for a in order), self.grid.affine[:, [*order, -1]])
        return replace(
            self,
            data=self.data.transpose(order)[flips],
            grid=swapped.cropped(flips),
            slice_axis=None if self.slice_axis is None else order.index(self.slice_axis),
            weights=None if self.weights is None else self.weights.transpose(order)[flips],
            header=None,
        )
