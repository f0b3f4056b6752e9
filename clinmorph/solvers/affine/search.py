"""The affine step: many rough starts on the head's outline, then the best by local correlation."""

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.geometry import Mapping, Scan
from clinmorph.geometry.rotations import nearest_rotation
from clinmorph.geometry.slice_gains import with_even_slices
from clinmorph.solvers.affine.kernels import PARAMETER_COUNT
from clinmorph.solvers.affine.poses import Poses, better, mapping_of, nearby_rotations, square_rotations
from clinmorph.solvers.affine.pyramid import Pyramid
from clinmorph.solvers.affine.target import Level, affine_target

# The cost of a squared log-scale or shear, against a score of about 0.3. Negative means fixed.
_SIMILARITY_STIFFNESS = np.array([0, 0, 0, 0, 0, 0, 2.0, -1, -1, -1, -1, -1])
_AFFINE_STIFFNESS = np.array([0, 0, 0, 0, 0, 0, 0.3, 0.5, 0.5, 1.0, 1.0, 1.0])

_HEAD_TO_MNI_SCALE = 0.93  # MNI152 is larger than most heads
_VERTEX_TO_CENTRE_MM = 80.0
_CONVINCING_FIT, _CONVINCING_FIT_UPRIGHT = 0.48, 0.33  # a pose that the header supports needs less proof
# A header is seldom wrong, and a damaged or partial brain fits several poses about as badly.
_COST_OF_TURNING = 0.07
_SHAKEN_PARAMETERS = [1, 2, 3, 6, 8]  # forward, up, nod, size and height
_SHAKE = 0.13  # of the brain's radius
_VIEW_FORGIVEN = 0.8  # the power of the share in view that a score is divided by
_LEAST_VIEW = 0.3
_RIVAL_SCORE, _MOST_RIVALS = 0.8, 3  # a rival has this share of the best score
# A brain this much larger than MNI152's is more often a scalp. It loses a share of its score, but stays
# a rival, so that a large head or a wrong voxel size is still found.
_OVERSIZE, _OVERSIZE_SCORE = (1.02, 1.1), 0.88


def align_affine(scan: Scan, atlas: Target, rigid: bool = False) -> Mapping:
    """The affine mapping from scan points to atlas points, whatever the contrast, origin or pose.

    With `rigid`, only the rotation and the translation of the result are kept.
    """
    search, ndim = _Search(scan.reoriented(), atlas), scan.grid.ndim
    upright = search.best_of(nearby_rotations(ndim), finalists=3)
    # A head turned end for end scores as well as a right one of poor contrast, so no score can spare this.
    best = better(upright, search.best_of(square_rotations(ndim), finalists=4))
    convincing = _CONVINCING_FIT_UPRIGHT if best is upright else _CONVINCING_FIT
    best = search.shaken(best)
    if search.fit_in_view(best) < convincing:
        tilted = [square @ tilt for square in square_rotations(ndim) for tilt in nearby_rotations(ndim)[1:]]
        best = better(best, search.shaken(search.best_of(tilted, finalists=12)))
    best = search.judged_finely(best)
    search.improve(best, search.target.fine, _AFFINE_STIFFNESS, evaluations=14)
    pose = best.matrices()[0]
    if rigid:
        pose[:, :3] = nearest_rotation(pose[:, :3])
    return mapping_of(pose, search.target.centre_mm, ndim)


class _Search:
    """The steps of the search over one scan."""

    def __init__(self, scan: Scan, atlas: Target) -> None:
        self.target = affine_target(atlas)
        self.is_head = isinstance(atlas, Atlas)
        self.pyramid = Pyramid(with_even_slices(scan), self.target)
        self.fitted: list[Poses] = []

    def best_of(self, rotations: list[np.ndarray], finalists: int) -> Poses:
        poses = self._starts(rotations)
        self.improve(poses, self.target.outline, _SIMILARITY_STIFFNESS, evaluations=14)
        # The outline fits a head turned end for end almost as well, so the inside ranks the starts.
        self.improve(poses, self.target.coarse, _SIMILARITY_STIFFNESS, evaluations=3)
        poses = poses.best_distinct(finalists, 0.7 * self.target.coarse.spacing_mm)
        self.improve(poses, self.target.coarse, _AFFINE_STIFFNESS, evaluations=22)
        self.fitted.append(poses)
        return poses.best()

    def shaken(self, pose: Poses) -> Poses:
        """The best of restarts about a pose. The scalp, fitted as the brain's edge, is a trap close by."""
        moves = np.eye(PARAMETER_COUNT)[_SHAKEN_PARAMETERS if self.pyramid.grid.ndim == 3 else [0, 1, 5, 6]]
        moves = np.vstack([moves, -moves]) * _SHAKE * self.target.radius_mm
        for _ in range(3):
            poses = pose.take([0] * len(moves))
            poses.parameters += moves
            self.improve(poses, self.target.coarse, _AFFINE_STIFFNESS, evaluations=14)
            self.fitted.append(poses)
            winner = better(pose, poses.best())
            if winner is pose:
                break
            pose = winner
        return pose

    def improve(self, poses: Poses, level: Level, stiffness: np.ndarray, evaluations: int) -> None:
        poses.improve(self.pyramid.at(level), level, stiffness, evaluations)
        if not self.is_head:
            return
        # The score sums over what is in view, so it would reward drawing more of the atlas into a short
        # stack. A little of that is kept: a sliver of the brain fits anywhere.
        in_view = np.maximum(poses.shares_in_view(self.pyramid.grid, level), _LEAST_VIEW)
        poses.scores /= in_view**_VIEW_FORGIVEN
        if level is self.target.coarse:
            sizes = np.cbrt(np.linalg.det(poses.matrices()[:, :, :3]))
            poses.scores *= np.interp(sizes, _OVERSIZE, (1, _OVERSIZE_SCORE))
            poses.scores -= _COST_OF_TURNING * poses.are_turned()

    def judged_finely(self, best: Poses) -> Poses:
        """`best`, or a close rival. Blurred, the scalp can pass for the brain's edge; in detail it cannot."""
        if not self.is_head:
            return best
        fitted = Poses.joined(self.fitted)
        is_close = (fitted.scores >= _RIVAL_SCORE * best.scores[0]) & (
            fitted.are_turned() == best.are_turned()
        )
        close = fitted.take(np.flatnonzero(is_close).tolist())
        rivals = close.best_distinct(_MOST_RIVALS, self.target.coarse.spacing_mm)
        if len(rivals.scores) < 2:
            return best
        rivals = Poses.joined([best, rivals.take(list(range(1, len(rivals.scores))))])
        self.improve(rivals, self.target.fine, _AFFINE_STIFFNESS, evaluations=2)
        return better(rivals.take([0]), rivals.best())

    def fit_in_view(self, pose: Poses) -> float:
        """The score, not lowered by the parts of the target that the scan does not cover."""
        if self.is_head:  # `improve` has seen to it
            return float(pose.scores[0])
        return float(pose.scores[0] / max(pose.shares_in_view(self.pyramid.grid, self.target.coarse)[0], 0.6))

    def _starts(self, rotations: list[np.ndarray]) -> Poses:
        points = self.pyramid.foreground_mm()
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
        return Poses.starting_at(bases, self.target.radius_mm)
