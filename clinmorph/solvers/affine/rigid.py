"""The rigid step between two images of one head, in any two contrasts, and the check that it is one head."""

import itertools
from dataclasses import replace

import numpy as np
from scipy import ndimage

from clinmorph.atlas import Target
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.intensity import foreground_scaled, with_dark_background
from clinmorph.geometry.kernels import lift_vectors
from clinmorph.geometry.rotations import nearest_rotation
from clinmorph.geometry.sampling import sample_points
from clinmorph.solvers.affine.poses import (
    Poses,
    Volume,
    mapping_of,
    nearby_rotations,
    pose_of,
    square_rotations,
)
from clinmorph.solvers.affine.pyramid import Pyramid
from clinmorph.solvers.affine.target import Level, Scales, affine_target, block_level

_RIGID = np.array([0, 0, 0, 0, 0, 0, -1, -1, -1, -1, -1, -1])
_BRIGHTEST = 3.0  # times the median tissue, which keeps the fluid's edges in T2 and ADC
_DETAIL_POINTS = 120_000
_DETAIL_VOXEL = 0.024  # of the head's radius: about 1.6 mm
_NUDGE = 0.09  # of the head's radius: about 6 mm, or half a gyrus
_TREND = 0.045  # of the head's radius: about 3 mm
_RIM = 0.2  # of the head's radius: about 13 mm
_FEWEST_POINTS = 200
_LEAST_LIKENESS = 0.08  # midway between one head and two in `python -m benchmarks.accuracy.same_head`
_LEAST_IN_ONE_CONTRAST = 0.16  # there two heads reach 0.09, and one has over 0.4


def align_rigid(scan: Scan, target: Scan, start: Mapping | None = None) -> Mapping:
    """The rotation and shift that take points of `scan` to points of `target`, an image of the same head.

    The headers are the first guess, with `start` if there is one, but they may be wrong by any amount.
    """
    pair = _Pair(scan, target)
    guesses = [Mapping.identity(scan.grid.ndim), *([] if start is None else [start])]
    found = pair.polished(pair.search(guesses, nearby_rotations(scan.grid.ndim), finalists=3))
    if pair.likeness(found) < 1.2 * _LEAST_LIKENESS:
        turns = itertools.product(square_rotations(scan.grid.ndim), nearby_rotations(scan.grid.ndim))
        wider = pair.search([], [square @ tilt for square, tilt in turns], finalists=8)
        found = max(found, pair.polished(wider), key=pair.likeness)
    return found


def head_likeness(scan: Scan, target: Scan, mapping: Mapping) -> float:
    """How much fine detail the two images share under a rigid `mapping`: about 0.2 for one head."""
    return _Pair(scan, target).likeness(mapping)


def is_same_head(scan: Scan, target: Scan, mapping: Mapping, one_contrast: bool = False) -> bool:
    """Whether `mapping` lays two images of one head on each other. False for a failed alignment too."""
    return head_likeness(scan, target, mapping) >= (
        _LEAST_IN_ONE_CONTRAST if one_contrast else _LEAST_LIKENESS
    )


class _Pair:
    def __init__(self, scan: Scan, target: Scan) -> None:
        if scan.grid.ndim != target.grid.ndim:
            raise ValueError(f"A {scan.grid.ndim}D image cannot be aligned to a {target.grid.ndim}D one.")
        scan, target = (_prepared(image) for image in (scan, target))
        self.target: Scales = affine_target(Target(target))
        self.pyramid = Pyramid(scan, self.target)
        voxel_mm = _DETAIL_VOXEL * self.target.radius_mm
        self.scan_detail, self.target_detail = _detail(scan, voxel_mm), _detail(target, voxel_mm)
        self.scan_inside = _inside(self.scan_detail, _RIM * self.target.radius_mm)
        self.target_inside = _inside(self.target_detail, _RIM * self.target.radius_mm)

    def search(self, guesses: list[Mapping], rotations: list[np.ndarray], finalists: int) -> Mapping:
        target, centroid = self.target, self.pyramid.foreground_mm().mean(axis=0)
        guessed = [pose_of(guess, target.centre_mm) for guess in guesses]
        guessed = [np.column_stack([nearest_rotation(pose[:, :3]), pose[:, 3]]) for pose in guessed]
        turned = [np.column_stack([rotation, centroid]) for rotation in rotations]
        poses = Poses.starting_at(guessed + turned, target.radius_mm)
        poses.improve(self.pyramid.at(target.outline), target.outline, _RIGID, evaluations=14)
        # The outline misleads if only one image has a skull, so the guesses also go on without it.
        poses = Poses.starting_at([*guessed, *poses.matrices()], target.radius_mm)
        poses.improve(self.pyramid.at(target.coarse), target.coarse, _RIGID, evaluations=10)
        poses = poses.best_distinct(finalists, 0.5 * target.coarse.spacing_mm)
        poses.improve(self.pyramid.at(target.fine), target.fine, _RIGID, evaluations=10)
        return mapping_of(poses.best().matrices()[0], target.centre_mm, self.pyramid.grid.ndim)

    def polished(self, mapping: Mapping) -> Mapping:
        detail = self._shared_detail(mapping, self.scan_detail, self.target_detail)
        if detail is None:
            return mapping
        pose = self._poses_at(mapping, 1)
        pose.improve(*detail, _RIGID, evaluations=16)
        return mapping_of(pose.matrices()[0], self.target.centre_mm, mapping.ndim)

    def likeness(self, mapping: Mapping) -> float:
        """The local correlation of fine detail that a nudge destroys. Heads share a layout, but not gyri."""
        radius_mm = self.target.radius_mm
        fine = (_without_trends(one, _TREND * radius_mm) for one in (self.scan_detail, self.target_detail))
        detail = self._shared_detail(mapping, *fine)
        if detail is None:
            return 0.0
        steps = np.eye(3)[: mapping.ndim] * _NUDGE * radius_mm
        poses = self._poses_at(mapping, 1 + 2 * len(steps))
        poses.parameters[1:, :3] = np.vstack([steps, -steps])
        poses.improve(*detail, _RIGID, evaluations=0)
        # The most telling axis: across thick slices a nudge changes little.
        return float(poses.scores[0] - poses.scores[1:].reshape(2, -1).mean(axis=0).min())

    def _poses_at(self, mapping: Mapping, count: int) -> Poses:
        return Poses.starting_at([pose_of(mapping, self.target.centre_mm)] * count, self.target.radius_mm)

    def _shared_detail(self, mapping: Mapping, scan: Volume, target: Volume) -> tuple[Volume, Level] | None:
        """Both images, equally sharp, where both show the head's inside. None if that is next to nowhere."""
        to_scan, (inside, coarse) = mapping.inverse(), self.target_inside
        shared = inside * resample(*self.scan_inside, coarse, to_scan)
        shared_mm3 = np.count_nonzero(shared > 0.5) * coarse.voxel_volume_mm3
        voxel_mm = _DETAIL_VOXEL * self.target.radius_mm
        lattice = coarse.with_spacing(max((shared_mm3 / _DETAIL_POINTS) ** (1 / coarse.ndim), voxel_mm))
        indices = np.argwhere(resample(shared, coarse, lattice) > 0.5)
        # Points on a lattice would favour the poses that lay it on the scan's slices.
        points_mm = lattice.to_world(indices + np.random.default_rng(0).uniform(-0.5, 0.5, indices.shape))
        target = _as_blurred_as(target, scan.grid, mapping)
        is_trusted = sample_points(target.weights, target.grid, points_mm) > 0.05
        points_mm, indices = points_mm[is_trusted], indices[is_trusted]
        if len(indices) < _FEWEST_POINTS:
            return None
        values = sample_points(target.image, target.grid, points_mm)
        level = block_level(
            lift_vectors(points_mm, np.float64) - self.target.centre_mm, values, indices, lattice
        )
        return _as_blurred_as(scan, target.grid, to_scan), level


def _prepared(scan: Scan) -> Scan:
    return Scan(with_dark_background(scan.data), scan.grid, weights=scan.weights).reoriented()


def _detail(scan: Scan, voxel_mm: float) -> Volume:
    image, grid = shrink(scan.data, scan.grid, voxel_mm)
    weights = np.ones_like(image) if scan.weights is None else shrink(scan.weights, scan.grid, voxel_mm)[0]
    return Volume(np.minimum(foreground_scaled(image), _BRIGHTEST), weights, grid)


def _without_trends(volume: Volume, sigma_mm: float) -> Volume:
    """Doubled, so that what is left stands as far above the score's noise floor as the image did."""
    return replace(volume, image=2 * (volume.image - smooth(volume.image, volume.grid, sigma_mm)))


def _as_blurred_as(volume: Volume, other: Grid, to_volume: Mapping) -> Volume:
    """Blur along each axis by as much as the other image's voxels are longer that way."""
    other_edges_mm = volume.grid.directions.T @ (to_volume.affine @ other.affine)[:-1, :-1]
    excess_mm2 = np.maximum(np.square(other_edges_mm).sum(axis=1) - volume.grid.spacing_mm**2, 0)
    sigma_mm = np.sqrt(0.42**2 * excess_mm2 + (0.6 * volume.grid.spacing_mm.min()) ** 2)
    return replace(volume, image=smooth(volume.image, volume.grid, sigma_mm))


def _inside(volume: Volume, rim_mm: float) -> tuple[np.ndarray, Grid]:
    """The head less its rim. Scalp fat is shifted by each sequence, and a stripped edge by each mask."""
    share, grid = shrink(volume.image > 0.15, volume.grid, rim_mm / 3)
    head = ndimage.binary_fill_holes(smooth(share, grid, rim_mm / 4) > 0.4)
    return head if head.all() else ndimage.distance_transform_edt(head, grid.spacing_mm) > rim_mm, grid
