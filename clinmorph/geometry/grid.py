"""A shape and its place in the world."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from clinmorph.geometry.rotations import nearest_rotation


def transform_points(matrix: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Apply a homogeneous matrix to points of shape (..., ndim)."""
    return np.asarray(points, dtype=np.float64) @ matrix[:-1, :-1].T + matrix[:-1, -1]


def homogeneous(linear: ArrayLike, offset: ArrayLike) -> np.ndarray:
    """The matrix of `x -> linear @ x + offset`."""
    matrix = np.eye(len(np.asarray(linear)) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, offset
    return matrix


def _is_flat(linear: np.ndarray) -> bool:
    return bool(abs(np.linalg.det(linear)) <= 1e-15 * np.abs(linear).max() ** len(linear))


@dataclass(frozen=True, eq=False)
class Grid:
    """A 2D or 3D shape with a float64 voxel-to-world matrix (RAS, millimetres).

    >>> Grid((4, 4, 2), np.diag([1, 1, 6, 1])).to_world([0, 0, 1]).tolist()
    [0.0, 0.0, 6.0]
    """

    shape: tuple[int, ...]
    affine: np.ndarray

    def __post_init__(self) -> None:
        shape, affine = tuple(int(n) for n in self.shape), np.array(self.affine, dtype=np.float64)
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise ValueError(f"A grid has 2 or 3 axes of at least one voxel, not shape {shape}.")
        if affine.shape != (len(shape) + 1,) * 2:
            raise ValueError(f"A matrix of shape {affine.shape} does not fit a grid of shape {shape}.")
        if not np.isfinite(affine).all() or _is_flat(affine[:-1, :-1]):
            raise ValueError(f"The voxel-to-world matrix {affine.tolist()} cannot be inverted.")
        affine.flags.writeable = False
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "affine", affine)

    @classmethod
    def centred(
        cls,
        shape: Sequence[int],
        spacing_mm: ArrayLike,
        centre_mm: ArrayLike = 0.0,
        directions: np.ndarray | None = None,
    ) -> "Grid":
        """A grid about a world point. `directions` holds a unit column an axis; the default is RAS."""
        linear = (np.eye(len(shape)) if directions is None else directions) * np.asarray(spacing_mm)
        return cls(tuple(shape), homogeneous(linear, centre_mm - linear @ (np.array(shape) - 1) / 2))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def spacing_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:-1, :-1], axis=0)

    @property
    def directions(self) -> np.ndarray:
        """The world direction of each voxel axis, as unit columns."""
        return self.affine[:-1, :-1] / self.spacing_mm

    @property
    def voxel_volume_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:-1, :-1])))

    @property
    def centre_mm(self) -> np.ndarray:
        return self.to_world((np.array(self.shape) - 1) / 2)

    @property
    def world_to_voxel(self) -> np.ndarray:
        return np.linalg.inv(self.affine)

    def to_world(self, indices: ArrayLike) -> np.ndarray:
        return transform_points(self.affine, indices)

    def to_voxel(self, points_mm: ArrayLike) -> np.ndarray:
        return transform_points(self.world_to_voxel, points_mm)

    def points_mm(self) -> np.ndarray:
        """World coordinates of every voxel centre, shape (*shape, ndim)."""
        return self.to_world(np.moveaxis(np.indices(self.shape), 0, -1))

    def corners_mm(self) -> np.ndarray:
        """The outer corners of the field of view, shape (2**ndim, ndim)."""
        return self.to_world(list(itertools.product(*((-0.5, n - 0.5) for n in self.shape))))

    def with_spacing(self, spacing_mm: ArrayLike) -> "Grid":
        """The same centre and axes at another spacing, covering at least the same field of view."""
        shape = np.ceil(np.array(self.shape) * self.spacing_mm / spacing_mm - 1e-3).astype(int)
        return Grid.centred(np.maximum(shape, 1).tolist(), spacing_mm, self.centre_mm, self.directions)

    def covering(self, spacing_mm: ArrayLike, also_mm: np.ndarray | None = None) -> "Grid":
        """A grid without shear, as ITK needs, that encloses this field of view and any further points."""
        directions = nearest_rotation(self.directions)
        points = self.corners_mm() if also_mm is None else np.vstack([self.corners_mm(), also_mm])
        along = points @ directions
        shape = np.ceil(np.ptp(along, axis=0) / spacing_mm - 1e-3).astype(int) + 1
        centre_mm = directions @ (along.min(axis=0) + along.max(axis=0)) / 2
        return Grid.centred(shape.tolist(), spacing_mm, centre_mm, directions)

    def contains(self, points_mm: ArrayLike) -> np.ndarray:
        """Whether each point lies in the field of view."""
        indices = self.to_voxel(points_mm)
        return np.asarray(((indices >= -0.5) & (indices < np.array(self.shape) - 0.5)).all(axis=-1))

    def cropped(self, box: Sequence[slice]) -> "Grid":
        """The grid of `array[box]`."""
        ranges = [range(n)[part] for n, part in zip(self.shape, box, strict=True)]
        to_parent = homogeneous(np.diag([r.step for r in ranges]), [r.start for r in ranges])
        return Grid(tuple(len(r) for r in ranges), self.affine @ to_parent)

    def matches(self, other: "Grid", tolerance_mm: float = 0.01) -> bool:
        """Whether both have one shape and put every voxel in the same place."""
        return self.shape == other.shape and np.allclose(
            self.corners_mm(), other.corners_mm(), rtol=0, atol=tolerance_mm
        )
