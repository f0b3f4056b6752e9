"""The affine step: many rough starts on the head's outline, then the best by local correlation."""

import itertools
from dataclasses import dataclass

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.intensity import foreground_scaled
from clinmorph.geometry.kernels import lift_matrix, lift_shape, lift_vectors
from clinmorph.runtime.parallel import run_ranges
from clinmorph.solvers.affine.kernels import PARAMETER_COUNT, optimise_poses, pose_matrix
from clinmorph.solvers.affine.target import BRIGHTEST, Level, Target, affine_target

# The cost of a squared log-scale or shear, against a score of about 0.3. Negative means fixed.
_SIMILARITY_STIFFNESS = np.array([0, 0, 0, 0, 0, 0, 2.0, -1, -1, -1, -1, -1])
_AFFINE_STIFFNESS = np.array([0, 0, 0, 0, 0, 0, 0.3, 0.5, 0.5, 1.0, 1.0, 1.0])
_OUT_OF_PLANE = [2, 3, 4, 8, 9, 10]

_HEAD_TO_MNI_SCALE = 0.93  # MNI152 is larger than most heads
_VERTEX_TO_CENTRE_MM = 80.0
_CONVINCING_FIT, _CONVINCING_FIT_UPRIGHT = 0.55, 0.33  # a pose that the header supports needs less proof
_SHAKEN_PARAMETERS = [1, 2, 3, 6, 8]  # forward, up, nod, size and height
_SHAKE = 0.13  # of the brain's radius


@dataclass
class _Poses:
    bases: np.ndarray
    parameters: np.ndarray
    scores: np.ndarray

    def take(self, indices: list[int]) -> "_Poses":
        return _Poses(self.bases[indices], self.parameters[indices], self.scores[indices])


def align_affine(scan: Scan, atlas: Atlas, rigid: bool = False) -> Mapping:
    """The affine mapping from scan points to atlas points, whatever the contrast, origin or pose.

    With `rigid`, only the rotation and the translation of the result are kept.
    """
    search, ndim = _Search(scan.reoriented(), atlas), scan.grid.ndim
    upright = search.best_of(_nearby_rotations(ndim), finalists=3)
    # A head turned end for end scores as well as a right one of poor contrast, so no score can spare this.
    best = _better(upright, search.best_of(_square_rotations(ndim), finalists=4))
    convincing = _CONVINCING_FIT_UPRIGHT if best is upright else _CONVINCING_FIT
    best = search.shaken(best)
    if search.fit_in_view(best) < convincing:
        tilted = [square @ tilt for square in _square_rotations(ndim) for tilt in _nearby_rotations(ndim)[1:]]
        best = _better(best, search.shaken(search.best_of(tilted, finalists=12)))
    search.improve(best, search.target.fine, _AFFINE_STIFFNESS, evaluations=14)
    pose = search.matrices(best)[0]
    linear = pose[:, :3]
    if rigid:
        left, _, right = np.linalg.svd(linear)
        linear = left @ right
    kept = [*range(scan.grid.ndim), 3]
    atlas_to_scan = homogeneous(linear, pose[:, 3] - linear @ search.target.centre_mm)[np.ix_(kept, kept)]
    return Mapping.from_affine(np.linalg.inv(atlas_to_scan))


class _Search:
    """One scan's pyramid, and the steps of the search over it."""

    def __init__(self, scan: Scan, atlas: Atlas) -> None:
        self.target: Target = affine_target(atlas)
        self.is_head = atlas.brain is not None
        spacing_mm = 0.7 * self.target.fine.spacing_mm
        image, self.grid = shrink(scan.data, scan.grid, spacing_mm)
        self.image = np.minimum(foreground_scaled(image), BRIGHTEST)
        self.weights = None if scan.weights is None else shrink(scan.weights, scan.grid, spacing_mm)[0]
        self.volumes: dict[float, tuple] = {}

    def best_of(self, rotations: list[np.ndarray], finalists: int) -> _Poses:
        poses = self._starts(rotations)
        self.improve(poses, self.target.outline, _SIMILARITY_STIFFNESS, evaluations=14)
        # The outline fits a head turned end for end almost as well, so the inside ranks the starts.
        self.improve(poses, self.target.coarse, _SIMILARITY_STIFFNESS, evaluations=3)
        poses = poses.take(self._best_distinct(poses, finalists))
        self.improve(poses, self.target.coarse, _AFFINE_STIFFNESS, evaluations=22)
        return poses.take([int(poses.scores.argmax())])

    def shaken(self, pose: _Poses) -> _Poses:
        """The best of restarts about a pose. The scalp, fitted as the brain's edge, is a trap close by."""
        moves = np.eye(PARAMETER_COUNT)[_SHAKEN_PARAMETERS if self.grid.ndim == 3 else [0, 1, 5, 6]]
        moves = np.vstack([moves, -moves]) * _SHAKE * self.target.radius_mm
        for _ in range(3):
            poses = pose.take([0] * len(moves))
            poses.parameters += moves
            self.improve(poses, self.target.coarse, _AFFINE_STIFFNESS, evaluations=14)
            better = _better(pose, poses.take([int(poses.scores.argmax())]))
            if better is pose:
                break
            pose = better
        return pose

    def improve(self, poses: _Poses, level: Level, stiffness: np.ndarray, evaluations: int) -> None:
        stiffness = stiffness.astype(np.float64)
        if self.grid.ndim == 2:
            stiffness[_OUT_OF_PLANE] = -1
        settings = (self.target.radius_mm, stiffness, level.spacing_mm, evaluations)
        arguments = (self._volume(level), level.samples, settings, poses.bases, poses.parameters)
        run_ranges(optimise_poses, len(poses.scores), *arguments, poses.scores)

    def matrices(self, poses: _Poses) -> np.ndarray:
        pairs = zip(poses.bases, poses.parameters, strict=True)
        return np.array([pose_matrix(base, parameters, self.target.radius_mm) for base, parameters in pairs])

    def fit_in_view(self, pose: _Poses) -> float:
        """The score, not lowered by the parts of the atlas that the scan does not cover."""
        matrix, ndim = self.matrices(pose)[0], self.grid.ndim
        points = self.target.coarse.samples[0] @ matrix[:ndim, :3].T + matrix[:ndim, 3]
        return float(pose.scores[0] / max(self.grid.contains(points).mean(), 0.6))

    def _volume(self, level: Level) -> tuple:
        if level.spacing_mm not in self.volumes:
            sizes_mm = 0.5 * level.spacing_mm, (0.0 if level is self.target.fine else 0.4) * level.spacing_mm
            image, grid = shrink(self.image, self.grid, *sizes_mm)
            weights = np.ones_like(image)
            if self.weights is not None:
                weights = shrink(self.weights, self.grid, *sizes_mm)[0]
                weights = np.minimum(weights / np.float32(max(np.percentile(weights, 90), 1e-6)), 1)
            shape = lift_shape(grid.shape)
            to_voxel = lift_matrix(grid.world_to_voxel)[:3]
            self.volumes[level.spacing_mm] = image.reshape(shape), weights.reshape(shape), to_voxel
        return self.volumes[level.spacing_mm]

    def _starts(self, rotations: list[np.ndarray]) -> _Poses:
        image, grid = shrink(self.image, self.grid, self.target.coarse.spacing_mm)
        foreground = np.argwhere(image >= min(0.35, image.max()))
        points = lift_vectors(grid.to_world(foreground), np.float64)
        scale = _HEAD_TO_MNI_SCALE if self.is_head else 1.0
        bases = [] if self.is_head else [np.column_stack([np.eye(3), self.target.centre_mm])]
        for rotation in rotations:
            centres = [points.mean(axis=0)]
            if self.is_head:
                # A neck drags the centroid down, but not the vertex; a cut-off vertex does the reverse.
                up = rotation[:, 2]
                heights = points @ up
                top_mm = np.percentile(heights, 99.8)
                centre = points[heights > top_mm - 110].mean(axis=0)
                centre += up * (top_mm - _VERTEX_TO_CENTRE_MM - centre @ up)
                if np.linalg.norm(centre - centres[0]) > 12:
                    centres.append(centre)
            bases += [np.column_stack([scale * rotation, centre]) for centre in centres]
        return _Poses(np.array(bases), np.zeros((len(bases), PARAMETER_COUNT)), np.zeros(len(bases)))

    def _best_distinct(self, poses: _Poses, count: int) -> list[int]:
        landmarks = self.matrices(poses) * [*[self.target.radius_mm] * 3, 1]
        chosen: list[int] = []
        for index in np.argsort(-poses.scores):
            gaps_mm = (np.abs(landmarks[index] - landmarks[other]).max() for other in chosen)
            if len(chosen) < count and all(gap > 0.7 * self.target.coarse.spacing_mm for gap in gaps_mm):
                chosen.append(int(index))
        return chosen


def _better(holder: _Poses, challenger: _Poses) -> _Poses:
    """A near tie goes to the holder, so that a symmetric image keeps the pose of its header."""
    return challenger if challenger.scores[0] > holder.scores[0] + 0.003 else holder


def _rotation(axis: int, degrees: float) -> np.ndarray:
    a, b = (axis + 1) % 3, (axis + 2) % 3
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.eye(3)
    matrix[np.ix_([a, b], [a, b])] = [[cos, -sin], [sin, cos]]
    return matrix


def _nearby_rotations(ndim: int) -> list[np.ndarray]:
    axes = (0, 1, 2) if ndim == 3 else (2,)
    return [np.eye(3), *(_rotation(axis, degrees) for axis in axes for degrees in (-28, 28))]


def _square_rotations(ndim: int) -> list[np.ndarray]:
    """The ways to lie along the scanner's axes: 24 in 3D."""
    if ndim == 2:
        return [_rotation(2, degrees) for degrees in range(0, 360, 90)]
    orders, signs = itertools.permutations(range(3)), list(itertools.product((1, -1), repeat=3))
    square = [np.eye(3)[list(order)] * sign for order in orders for sign in signs]
    return [matrix for matrix in square if np.linalg.det(matrix) > 0]
