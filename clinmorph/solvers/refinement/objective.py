"""What one level of the refinement minimises, and its evaluation by the compiled kernels."""

from dataclasses import dataclass, replace

import numpy as np

from clinmorph.geometry.filters import Banded, filter_axes
from clinmorph.runtime.parallel import run_ranges
from clinmorph.solvers.refinement import kernels


@dataclass(frozen=True)
class IntensityTerm:
    """Minus SLCC (Lewis et al. 2020, eq. 8) on the scan's own voxels.

    `weights` is the combined confidence, which here weights the local means too. `shares` is each
    window's part in the loss, and `radii` its reach in voxels.
    """

    scan: np.ndarray
    atlas: np.ndarray
    placement: np.ndarray
    weights: np.ndarray
    shares: np.ndarray
    radii: np.ndarray


@dataclass(frozen=True)
class TissueTerm:
    """The squared difference of uint8 class probabilities, with an `emphasis` for each class."""

    scan: np.ndarray
    atlas: np.ndarray
    placement: np.ndarray
    shares: np.ndarray
    emphasis: np.ndarray


@dataclass(frozen=True)
class Problem:
    """`bases` expand spline coefficients to the working grid. `knot_share` is a knot's part in the loss."""

    bases: list[np.ndarray]
    knot_spacing_mm: np.ndarray
    knot_share: float
    smoothness: float
    intensity: IntensityTerm | None
    tissues: tuple[TissueTerm, ...] = ()

    def halves(self) -> list["Problem"]:
        """Two problems whose mean is this one, at half its cost.

        Tissues are dealt out like a chessboard. The intensities' windows need every voxel, so they go whole.
        """
        nx, ny, _ = map(len, self.bases)
        squares = np.add.outer(np.arange(nx), np.arange(ny))[..., None] % 2
        first, second = (
            tuple(replace(term, shares=2 * term.shares * (squares == colour)) for term in self.tissues)
            for colour in (0, 1)
        )
        doubled = self.intensity and replace(self.intensity, shares=2 * self.intensity.shares)
        return [
            replace(self, intensity=doubled, tissues=first),
            replace(self, intensity=None, tissues=second),
        ]


class CompiledObjective:
    """Called with spline coefficients, returns the loss and its gradient."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.expand = [Banded(basis) for basis in problem.bases]
        self.collect = [Banded(basis.T) for basis in problem.bases]
        self.gradient = np.zeros((*(len(basis) for basis in problem.bases), 3), np.float32)
        self.correlation = problem.intensity and _Correlation(problem.intensity)

    def __call__(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        problem = self.problem
        displacement = filter_axes(coefficients, self.expand)
        loss = self.correlation.evaluate(displacement) if self.correlation else 0.0
        loss += sum(run_ranges(self._set_gradient, len(displacement), displacement))
        gradient = filter_axes(self.gradient, self.collect)
        loss += kernels.roughness(
            coefficients, problem.knot_spacing_mm, problem.smoothness, problem.knot_share, gradient
        )
        return loss, gradient

    def _set_gradient(self, start: int, stop: int, displacement: np.ndarray) -> float:
        """Every term on these planes, since waking a thread costs as much as a small term does."""
        if self.correlation:
            self.correlation.set_gradient(start, stop, self.gradient)
        else:
            self.gradient[start:stop] = 0
        loss = 0.0
        for term in self.problem.tissues:
            arguments = term.atlas, term.placement, displacement, term.scan, term.shares, term.emphasis
            loss += kernels.tissue_mismatch(start, stop, *arguments, self.gradient)
        return loss


class _Correlation:
    def __init__(self, term: IntensityTerm) -> None:
        self.term = term
        scan, weights = term.scan, term.weights
        self.warped = np.zeros((*scan.shape, 4), np.float32)
        self.products = np.stack([weights, weights * scan, weights * scan * scan], axis=2)
        self.sums, self.derivative_sums = np.empty_like(self.products), np.empty_like(self.products)
        run_ranges(kernels.window_sums, len(scan), self.products, term.radii, self.sums)
        weight, first, second = np.moveaxis(self.sums, 2, 0)
        per_weight = 1 / np.maximum(weight, np.float32(1e-3))
        mean = first * per_weight
        variance = np.maximum(second * per_weight - mean * mean, 0) + np.float32(kernels.VARIANCE_FLOOR)
        self.statistics = np.stack([term.shares, per_weight, mean, variance], axis=2)

    def evaluate(self, displacement: np.ndarray) -> float:
        """The loss. It leaves in `sums` what `set_gradient` needs."""
        term, planes = self.term, len(displacement)
        scan = term.scan, term.weights, self.warped
        run_ranges(kernels.warp_atlas, planes, term.atlas, term.placement, displacement, *scan, self.products)
        return -sum(run_ranges(self._correlate, planes))

    def set_gradient(self, start: int, stop: int, gradient: np.ndarray) -> None:
        term, sums = self.term, self.derivative_sums
        kernels.window_sums(start, stop, self.sums, term.radii, sums)
        kernels.correlation_gradient(start, stop, term.scan, term.weights, self.warped, sums, gradient)

    def _correlate(self, start: int, stop: int) -> float:
        kernels.window_sums(start, stop, self.products, self.term.radii, self.sums)
        return float(kernels.local_correlation(start, stop, self.statistics, self.sums))
