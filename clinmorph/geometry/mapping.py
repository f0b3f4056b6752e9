"""World points to world points, with an inverse."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from clinmorph.geometry import kernels
from clinmorph.geometry.grid import Grid
from clinmorph.runtime.parallel import run_ranges

_POINTS_A_BLOCK = 40_000  # about 1 MB, so that a block stays in cache from step to step
_INVERSE_TOLERANCE_VOXELS = 0.005
_MAX_INVERSE_PADDING_VOXELS = 16


class _Affine:
    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    def move(self, points: np.ndarray) -> None:
        kernels.move_by_matrix(points, self.matrix)

    def inverse(self) -> "_Affine":
        return _Affine(np.linalg.inv(self.matrix))


class _Field:
    """x -> x + u(x), with u interpolated linearly and held at its edge value outside the grid."""

    def __init__(self, grid: Grid, vectors_mm: np.ndarray) -> None:
        if vectors_mm.shape != (*grid.shape, grid.ndim):
            raise ValueError(f"A field of shape {vectors_mm.shape} does not fit a grid of {grid.shape}.")
        if not np.isfinite(vectors_mm).all():
            raise ValueError("The displacement field is not finite.")
        self.grid = grid
        self.vectors = kernels.lift_vectors(vectors_mm, np.float32).reshape(
            *kernels.lift_shape(grid.shape), 3
        )
        self.to_voxel = kernels.lift_matrix(grid.world_to_voxel)
        self.known_inverse: _Field | None = None

    def move(self, points: np.ndarray) -> None:
        kernels.move_by_field(points, self.vectors, self.to_voxel)

    def inverse(self) -> "_Field":
        if self.known_inverse is None:
            grid = self._grid_of_image()
            vectors = np.empty((*kernels.lift_shape(grid.shape), 3), np.float32)
            tolerance_mm = _INVERSE_TOLERANCE_VOXELS * grid.spacing_mm.min()
            to_world = kernels.lift_matrix(grid.affine)
            run_ranges(
                kernels.invert_field,
                len(vectors),
                self.vectors,
                self.to_voxel,
                to_world,
                tolerance_mm,
                vectors,
            )
            self.known_inverse = _Field(grid, vectors[..., : grid.ndim].reshape(*grid.shape, grid.ndim))
        return self.known_inverse

    def _grid_of_image(self) -> Grid:
        """This grid, grown to hold the places that its faces move to."""
        before, after = [], []
        for axis in range(self.grid.ndim):
            first, last = (self.vectors.take(end, axis) @ self.to_voxel[axis, :3] for end in (0, -1))
            before.append(np.clip(np.ceil(-first.min()), 0, _MAX_INVERSE_PADDING_VOXELS))
            after.append(np.clip(np.ceil(last.max()), 0, _MAX_INVERSE_PADDING_VOXELS))
        affine = self.grid.affine.copy()
        affine[:-1, -1] = self.grid.to_world(-np.array(before))
        return Grid(tuple(np.add(before, after).astype(int) + self.grid.shape), affine)


@dataclass(frozen=True)
class _Undoing:
    """Stands for a step's inverse, which is solved for only if it is asked for."""

    step: _Affine | _Field


@dataclass(frozen=True, eq=False)
class Mapping:
    """A chain of affine and displacement steps that takes world points to world points.

    A registration's mapping takes points of the scan to points of the atlas. It therefore pulls atlas
    images onto the scan's grid, and its inverse pulls the scan onto the atlas's.

    >>> shift = Mapping.from_affine([[1, 0, 5], [0, 1, 0], [0, 0, 1]])
    >>> shift.then(shift).inverse()([10, 0]).tolist()
    [0.0, 0.0]
    """

    ndim: int
    _steps: tuple[_Affine | _Field, ...] = ()
    _inverse_steps: tuple[_Affine | _Field | _Undoing, ...] = ()

    @classmethod
    def identity(cls, ndim: int = 3) -> "Mapping":
        return cls(ndim)

    @classmethod
    def from_affine(cls, matrix: ArrayLike) -> "Mapping":
        matrix = np.asarray(matrix, dtype=np.float64)
        if matrix.shape not in ((3, 3), (4, 4)) or not np.isfinite(matrix).all():
            raise ValueError(f"An affine is a finite 3x3 or 4x4 matrix, not {matrix.tolist()}.")
        step = _Affine(kernels.lift_matrix(matrix))
        return cls(len(matrix) - 1, (step,), (_Undoing(step),))

    @classmethod
    def from_displacement(cls, grid: Grid, vectors_mm: np.ndarray) -> "Mapping":
        """x -> x + u(x), from world vectors of shape (*grid.shape, ndim). The inverse is solved for."""
        step = _Field(grid, vectors_mm)
        return cls(grid.ndim, (step,), (_Undoing(step),))

    def with_inverse(self, inverse: "Mapping") -> "Mapping":
        """The same mapping with an inverse that is already known, so that none is solved for."""
        self._check_dimension(inverse.ndim)
        return Mapping(self.ndim, self._steps, inverse._steps)

    def inverse(self) -> "Mapping":
        steps = tuple(one.step.inverse() if isinstance(one, _Undoing) else one for one in self._inverse_steps)
        return Mapping(self.ndim, steps, self._steps)

    def then(self, other: "Mapping") -> "Mapping":
        """This mapping followed by `other`. Nothing is interpolated."""
        self._check_dimension(other.ndim)
        return Mapping(self.ndim, self._steps + other._steps, other._inverse_steps + self._inverse_steps)

    @property
    def affine(self) -> np.ndarray:
        """The product of the affine steps: the whole mapping, if it has no displacement."""
        matrix = np.eye(4)
        for step in self._steps:
            if isinstance(step, _Affine):
                matrix = step.matrix @ matrix
        kept = [*range(self.ndim), 3]
        return matrix[np.ix_(kept, kept)]

    @property
    def is_affine(self) -> bool:
        return all(isinstance(step, _Affine) for step in self._steps)

    def __call__(self, points_mm: ArrayLike) -> np.ndarray:
        """Map points of shape (..., ndim)."""
        points_mm = np.asarray(points_mm)
        self._check_dimension(points_mm.shape[-1])
        moved = kernels.lift_vectors(points_mm, np.float64).reshape(-1, 3)
        run_ranges(lambda start, stop: self._move(moved[start:stop]), len(moved))
        return moved[:, : self.ndim].reshape(points_mm.shape)

    def visit(self, grid: Grid, use: Callable[[np.ndarray, slice], None]) -> None:
        """Call `use(points, rows)` on blocks of the mapped voxel centres, from several threads.

        `points` is (N, 3) and `rows` is its place in the flattened grid. Blocks keep memory small.
        """
        self._check_dimension(grid.ndim)
        nx, ny, nz = kernels.lift_shape(grid.shape)
        to_world, steps = kernels.lift_matrix(grid.affine), list(self._steps)
        while steps and isinstance(steps[0], _Affine):
            to_world = steps[0].matrix @ to_world
            del steps[0]
        planes_a_block = max(1, _POINTS_A_BLOCK // (ny * nz))

        def visit_planes(start: int, stop: int) -> None:
            for first in range(start, stop, planes_a_block):
                last = min(first + planes_a_block, stop)
                points = kernels.grid_points(first, last, ny, nz, to_world)
                for step in steps:
                    step.move(points)
                use(points, slice(first * ny * nz, last * ny * nz))

        run_ranges(visit_planes, nx)

    def displacement_mm(self, grid: Grid) -> np.ndarray:
        """Where each voxel centre goes, less where it is: float32 of shape (*grid.shape, ndim)."""
        _, ny, nz = kernels.lift_shape(grid.shape)
        to_world = kernels.lift_matrix(grid.affine)
        vectors = np.empty((int(np.prod(grid.shape)), 3), np.float32)

        def subtract(points: np.ndarray, rows: slice) -> None:
            planes = rows.start // (ny * nz), rows.stop // (ny * nz)
            vectors[rows] = points - kernels.grid_points(*planes, ny, nz, to_world)

        self.visit(grid, subtract)
        return vectors[:, : self.ndim].reshape(*grid.shape, self.ndim)

    def jacobian(self, grid: Grid) -> np.ndarray:
        """The Jacobian determinant at each voxel: the local volume ratio, not positive where folded."""
        if min(grid.shape) < 2:
            raise ValueError(f"A Jacobian needs two voxels along each axis, not shape {grid.shape}.")
        shape = kernels.lift_shape(grid.shape)
        moved = np.empty((*shape, 3), np.float32)
        self.visit(grid, lambda points, rows: np.copyto(moved.reshape(-1, 3)[rows], points, "same_kind"))
        determinant = np.empty(shape, np.float32)
        run_ranges(kernels.determinants, shape[0], moved, determinant)
        return determinant.reshape(grid.shape) / np.float32(np.linalg.det(grid.affine))

    def _move(self, points: np.ndarray) -> None:
        for step in self._steps:
            step.move(points)

    def _check_dimension(self, ndim: int) -> None:
        if ndim != self.ndim:
            raise ValueError(f"A {self.ndim}D mapping cannot be used in {ndim}D.")
