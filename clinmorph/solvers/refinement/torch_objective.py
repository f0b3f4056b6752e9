"""The refinement's objective in plain PyTorch: for other devices, and as the kernels' reference."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from clinmorph.solvers.refinement.kernels import (
    CORNERS,
    FOLDING_WEIGHT,
    SMALLEST_VOLUME_RATIO,
    VARIANCE_FLOOR,
)
from clinmorph.solvers.refinement.objective import Problem


class TorchObjective:
    """Called with spline coefficients, returns the loss and its gradient."""

    def __init__(self, problem: Problem, device: str) -> None:
        self.problem, self.device = problem, device
        self.bases = [self._tensor(basis) for basis in problem.bases]
        indices = self._tensor(np.indices([len(basis) for basis in problem.bases])).movedim(0, -1)
        self.indices = functional.pad(indices, (0, 1), value=1.0)
        self.intensity, *self.tissues = (
            {name: self._tensor(array) for name, array in vars(term).items() if name != "radii"}
            if term
            else {}
            for term in (problem.intensity, *problem.tissues)
        )

    def __call__(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            leaf = self._tensor(coefficients).requires_grad_()
            displacement = leaf
            for axis, basis in enumerate(self.bases):
                displacement = torch.tensordot(basis, displacement, ([1], [axis])).movedim(0, axis)
            voxels = torch.cat([self.indices, displacement], dim=-1)
            loss = self._roughness(leaf)
            if self.problem.intensity:
                radii = [int(radius) for radius in self.problem.intensity.radii]
                loss = loss - _sparse_correlation(voxels, radii, **self.intensity)
            for tissue in self.tissues:
                loss = loss + _tissue_mismatch(voxels, **tissue)
            (gradient,) = torch.autograd.grad(loss, leaf)
        return loss.item(), gradient.contiguous().cpu().numpy()

    def _roughness(self, coefficients: Tensor) -> Tensor:
        slopes = torch.stack([self._slopes(coefficients, signs) for signs in CORNERS])
        a, b, c = (slopes + torch.eye(3, device=self.device)).unbind(-1)
        shortfall = (SMALLEST_VOLUME_RATIO - (a * torch.linalg.cross(b, c)).sum(-1)).clamp_min(0)
        stretch = self.problem.smoothness * slopes[0].square().sum()
        return self.problem.knot_share * (stretch + FOLDING_WEIGHT * shortfall.square().sum())

    def _slopes(self, coefficients: Tensor, signs: tuple[int, int, int]) -> Tensor:
        slopes = []
        for axis, (sign, spacing_mm) in enumerate(zip(signs, self.problem.knot_spacing_mm, strict=True)):
            count = coefficients.shape[axis]
            beside = (torch.arange(count, device=self.device) + sign).clamp(0, count - 1)
            slopes.append((coefficients.index_select(axis, beside) - coefficients) * sign / float(spacing_mm))
        return torch.stack(slopes, dim=-1)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self.device)


def _sample(channels_last: Tensor, positions: Tensor) -> Tensor:
    units = [2 * positions[..., axis] / (channels_last.shape[axis] - 1) - 1 for axis in (2, 1, 0)]
    grid = torch.stack(units, -1)[None]
    volume = channels_last.movedim(-1, 0)[None]
    return functional.grid_sample(volume, grid, padding_mode="border", align_corners=True)[0].movedim(0, -1)


def _sparse_correlation(
    voxels: Tensor,
    radii: list[int],
    scan: Tensor,
    atlas: Tensor,
    placement: Tensor,
    weights: Tensor,
    shares: Tensor,
) -> Tensor:
    warped = _sample(atlas[..., None], voxels @ placement.T)[..., 0]
    terms = torch.stack([torch.ones_like(scan), scan, warped, scan * scan, warped * warped, scan * warped])
    sums = weights * terms
    # Not a convolution, whose factors a GPU may round to three digits (TF32): variances are differences.
    for axis, radius in enumerate(radii):
        padded = functional.pad(sums, (0, 0) * (2 - axis) + (radius, radius))
        sums = padded.unfold(1 + axis, 2 * radius + 1, 1).sum(-1)
    f, m, ff, mm, fm = sums[1:] / sums[0].clamp_min(1e-3)
    variances = ((ff - f * f).clamp_min(0) + VARIANCE_FLOOR) * ((mm - m * m).clamp_min(0) + VARIANCE_FLOOR)
    return (shares * (fm - f * m).square() / variances).sum()


def _tissue_mismatch(
    voxels: Tensor, scan: Tensor, atlas: Tensor, placement: Tensor, shares: Tensor, emphasis: Tensor
) -> Tensor:
    errors = (_sample(atlas, voxels @ placement.T) - scan) / 255
    return (shares * (emphasis * errors.square()).sum(-1)).sum()
