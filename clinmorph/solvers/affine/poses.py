"""Candidate poses of a target in a scan, and the compiled optimiser's way to improve them."""

import itertools
from dataclasses import dataclass

import numpy as np

from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.kernels import lift_matrix, lift_shape
from clinmorph.geometry.rotations import nearest_rotation, rotation_about
from clinmorph.runtime.parallel import run_ranges
from clinmorph.solvers.affine.kernels import PARAMETER_COUNT, optimise_poses, pose_matrix
from clinmorph.solvers.affine.target import Level

_OUT_OF_PLANE = [2, 3, 4, 8, 9, 10]
_TILT_DEGREES = 28
_MOST_TILT_DEGREES = 60  # patients lie at up to about 45; swapped axes give 90, and a flipped one 180
_POINTS_FOR_A_SHARE = 1_000


@dataclass(frozen=True)
class Volume:
    """A scan at one scale: intensities with the foreground near 1, and the confidence in each."""

    image: np.ndarray
    weights: np.ndarray
    grid: Grid


@dataclass
class Poses:
    """Each pose is a (3, 4) base from centred target points to the scan's, and parameters that change it."""

    bases: np.ndarray
    parameters: np.ndarray
    scores: np.ndarray
    radius_mm: float

    @classmethod
    def starting_at(cls, bases: list[np.ndarray], radius_mm: float) -> "Poses":
        return cls(np.array(bases), np.zeros((len(bases), PARAMETER_COUNT)), np.zeros(len(bases)), radius_mm)

    @classmethod
    def joined(cls, parts: list["Poses"]) -> "Poses":
        fields = zip(*((part.bases, part.parameters, part.scores) for part in parts), strict=True)
        bases, parameters, scores = map(np.concatenate, fields)
        return cls(bases, parameters, scores, parts[0].radius_mm)

    def take(self, indices: list[int]) -> "Poses":
        return Poses(self.bases[indices], self.parameters[indices], self.scores[indices], self.radius_mm)

    def best(self) -> "Poses":
        return self.take([int(self.scores.argmax())])

    def best_distinct(self, count: int, gap_mm: float) -> "Poses":
        landmarks = self.matrices() * [*[self.radius_mm] * 3, 1]
        chosen: list[int] = []
        for index in np.argsort(-self.scores):
            gaps_mm = (np.abs(landmarks[index] - landmarks[other]).max() for other in chosen)
            if len(chosen) < count and all(gap > gap_mm for gap in gaps_mm):
                chosen.append(int(index))
        return self.take(chosen)

    def matrices(self) -> np.ndarray:
        pairs = zip(self.bases, self.parameters, strict=True)
        return np.array([pose_matrix(base, parameters, self.radius_mm) for base, parameters in pairs])

    def are_turned(self) -> np.ndarray:
        """Whether each contradicts the pose that the scan's header gives."""
        return np.array([_degrees(nearest_rotation(m[:, :3])) > _MOST_TILT_DEGREES for m in self.matrices()])

    def shares_in_view(self, grid: Grid, level: Level) -> np.ndarray:
        """How much of the level's points each pose puts inside a field of view."""
        points = level.samples[0]
        points = points[:: max(1, len(points) // _POINTS_FOR_A_SHARE) | 1]
        matrices = self.matrices()[:, : grid.ndim]
        placed = points @ matrices[:, :, :3].transpose(0, 2, 1) + matrices[:, None, :, 3]
        return grid.contains(placed).mean(axis=1)

    def improve(self, volume: Volume, level: Level, stiffness: np.ndarray, evaluations: int) -> None:
        """`stiffness` is the cost of each parameter's square, over the radius. Negative means fixed."""
        stiffness = stiffness.astype(np.float64)
        if volume.grid.ndim == 2:
            stiffness[_OUT_OF_PLANE] = -1
        shape, to_voxel = lift_shape(volume.grid.shape), lift_matrix(volume.grid.world_to_voxel)[:3]
        scan = volume.image.reshape(shape), volume.weights.reshape(shape), to_voxel
        settings = (self.radius_mm, stiffness, level.spacing_mm, evaluations)
        arguments = (scan, level.samples, settings, self.bases, self.parameters, self.scores)
        run_ranges(optimise_poses, len(self.scores), *arguments)


def better(holder: Poses, challenger: Poses) -> Poses:
    """A near tie goes to the holder, so that a symmetric image keeps the pose of its header."""
    return challenger if challenger.scores[0] > holder.scores[0] + 0.003 else holder


def mapping_of(pose: np.ndarray, centre_mm: np.ndarray, ndim: int) -> Mapping:
    """From scan points to target points, for a (3, 4) pose of a target with this centre."""
    linear, kept = pose[:, :3], [*range(ndim), 3]
    to_scan = homogeneous(linear, pose[:, 3] - linear @ centre_mm)[np.ix_(kept, kept)]
    return Mapping.from_affine(np.linalg.inv(to_scan))


def pose_of(mapping: Mapping, centre_mm: np.ndarray) -> np.ndarray:
    """The inverse of `mapping_of`."""
    return (np.linalg.inv(lift_matrix(mapping.affine)) @ homogeneous(np.eye(3), centre_mm))[:3]


def nearby_rotations(ndim: int) -> list[np.ndarray]:
    axes, tilt = (0, 1, 2) if ndim == 3 else (2,), np.radians(_TILT_DEGREES)
    return [np.eye(3), *(rotation_about(axis, angle) for axis in axes for angle in (-tilt, tilt))]


def square_rotations(ndim: int) -> list[np.ndarray]:
    """The ways to lie along the scanner's axes: 24 in 3D."""
    if ndim == 2:
        return [rotation_about(2, np.radians(degrees)) for degrees in range(0, 360, 90)]
    orders, signs = itertools.permutations(range(3)), list(itertools.product((1, -1), repeat=3))
    square = [np.eye(3)[list(order)] * sign for order in orders for sign in signs]
    return [matrix for matrix in square if np.linalg.det(matrix) > 0]


def pose_warnings(start: Mapping) -> list[str]:
    """The affine step tries only rotations, so a scan with one axis flipped fits as its own mirror image."""
    left, _, right = np.linalg.svd(start.affine[:-1, :-1])
    rotation = left @ right
    degrees = _degrees(rotation)
    if degrees <= _MOST_TILT_DEGREES:
        return []
    how = ""
    if start.ndim == 3 and min(rotation[1, 1], rotation[2, 2]) < -0.5:
        how = " (upside down)" if rotation[2, 2] < -0.5 else " (back to front)"
    return [
        f"The anatomy is turned {degrees:.0f} degrees from the pose that the header gives{how}. "
        "If the header has an axis flipped, the scan is mirrored, "
        "and left and right are swapped in the results."
    ]


def _degrees(rotation: np.ndarray) -> float:
    return float(np.degrees(np.arccos(np.clip((np.trace(rotation) - (len(rotation) - 2)) / 2, -1, 1))))
