"""Image similarity, dense and sparse (Lewis et al. 2020, eqs. 3-8).

Images and masks have shape (batch, 1, *space), in 2D or 3D. Each measure is taken sample by sample and
then averaged, so that a batch split over several devices gives the same gradient as the whole.
"""

import math

import torch
from torch import Tensor

_TINY = 1e-6


def mse(fixed: Tensor, warped: Tensor) -> Tensor:
    """Mean squared error (eq. 3)."""
    return (_precise(fixed) - _precise(warped)).square().mean()


def sparse_mse(fixed: Tensor, warped: Tensor, confidence: Tensor) -> Tensor:
    """Mean squared error over observed voxels (eq. 5). `confidence` is the product of both masks."""
    return _weighted_mean(_observed(_precise(fixed) - _precise(warped), confidence).square(), confidence)


def lcc(
    fixed: Tensor,
    warped: Tensor,
    *,
    window_mm: float = 15.0,
    spacing_mm: float = 1.0,
    region: Tensor | None = None,
    stride: int = 1,
    eps: float = 0.01,
) -> Tensor:
    """Mean squared local correlation (eq. 4), from 0 to 1. The options are those of `sparse_lcc`."""
    return sparse_lcc(
        fixed,
        warped,
        torch.ones_like(fixed),
        window_mm=window_mm,
        spacing_mm=spacing_mm,
        region=region,
        stride=stride,
        eps=eps,
    )


def sparse_lcc(
    fixed: Tensor,
    warped: Tensor,
    fixed_mask: Tensor,
    warped_mask: Tensor | None = None,
    *,
    window_mm: float = 15.0,
    spacing_mm: float = 1.0,
    region: Tensor | None = None,
    stride: int = 1,
    eps: float = 0.01,
) -> Tensor:
    """Mean squared local correlation over observed voxels (eqs. 6-8), from 0 to 1. Higher is better.

    Args:
        warped_mask: the moving image's mask, warped with it. Left out, it is 1 everywhere.
        window_mm: the window's side, rounded to an odd number of voxels. It stops at the image's edge.
        region: weights of the windows, by their centre voxel. Left out, all count alike.
        stride: centre a window on every `stride`-th voxel only. Neighbours overlap almost wholly.
        eps: added to the product of variances. It suits intensities from 0 to 1 at any spacing.
    """
    ndim, width = fixed.ndim - 2, window_voxels(window_mm, spacing_mm)

    def total(values: Tensor) -> Tensor:
        return _window_sums(values, width, stride)

    # Half precision cannot hold a variance that is the difference of two large sums.
    with torch.autocast(fixed.device.type, enabled=False):
        fixed, warped = _precise(fixed), _precise(warped)
        fixed_mask = fixed_mask.to(fixed.dtype)
        f, m = _centred(fixed, fixed_mask), _centred(warped, warped_mask)
        both = fixed_mask if warped_mask is None else fixed_mask * warped_mask
        both_f, both_m = both * f, both * m
        count, sum_f, sum_m = total(both), total(both_f), total(both_m)
        # Each local mean uses the image's own mask; the three correlation sums use both.
        if warped_mask is None:
            mean_f, mean_m = sum_f / count.clamp_min(_TINY), total(m) / total(torch.ones_like(m[:1]))
        else:
            mean_f = total(fixed_mask * f) / total(fixed_mask).clamp_min(_TINY)
            mean_m = total(warped_mask * m) / total(warped_mask.to(m.dtype)).clamp_min(_TINY)
        cross = total(both_f * m) - mean_f * sum_m - mean_m * sum_f + mean_f * mean_m * count
        variance_f = (total(both_f * f) - 2 * mean_f * sum_f + mean_f.square() * count).clamp_min(0)
        variance_m = (total(both_m * m) - 2 * mean_m * sum_m + mean_m.square() * count).clamp_min(0)
        floor = eps / spacing_mm ** (2 * ndim)
        correlation = (cross.square() / (variance_f * variance_m + floor)).clamp_max(1)
        if region is None:
            return correlation.mean()
        return _weighted_mean(correlation, region[(slice(None),) * 2 + (slice(None, None, stride),) * ndim])


def matched_brightness(image: Tensor, reference: Tensor, weights: Tensor, width_voxels: int) -> Tensor:
    """`image` times the smooth gain that gives it the reference's weighted mean in every window."""
    with torch.autocast(image.device.type, enabled=False):
        own, wanted = (_window_sums(_precise(weights * one), width_voxels, 1) for one in (image, reference))
        return _precise(image) * (wanted + _TINY) / (own + _TINY)


def window_voxels(window_mm: float, spacing_mm: float) -> int:
    """The odd number of voxels, 3 or more, nearest to a window's side."""
    return max(3, 2 * math.floor(window_mm / spacing_mm / 2) + 1)


def beyond_tf32(values: Tensor) -> Tensor:
    """For a product or a convolution whose sums are then subtracted from each other, as in a variance.

    A GPU may round their float32 factors to three digits (TF32). It never does so to float64.
    """
    return values.double() if values.device.type == "cuda" else values


def _window_sums(values: Tensor, width: int, stride: int) -> Tensor:
    dtype, values = values.dtype, beyond_tf32(values)
    # One banded matrix an axis: several times as fast as a convolution or a pooling on a CPU.
    for axis in range(2, values.ndim):
        shape = values.shape
        voxels = torch.arange(shape[axis], device=values.device)
        band = ((voxels[::stride, None] - voxels).abs() <= width // 2).to(values.dtype)
        if axis == values.ndim - 1:
            values = values @ band.T
        else:
            values = (band @ values.flatten(axis + 1)).unflatten(-1, shape[axis + 1 :])
    return values.to(dtype)


def _precise(values: Tensor) -> Tensor:
    return values if values.dtype == torch.float64 else values.float()


def _observed(values: Tensor, mask: Tensor) -> Tensor:
    # Not a product: a NaN under a zero of the mask must have no effect either.
    return torch.where(mask > 0, values, 0)


def _centred(image: Tensor, mask: Tensor | None) -> Tensor:
    """The image less its mean. Correlation is unchanged, and the sums cancel far less."""
    space = tuple(range(2, image.ndim))
    if mask is None:
        return image - image.detach().mean(space, keepdim=True)
    image = _observed(image, mask)
    total = (mask * image).sum(space, keepdim=True)
    return image - (total / mask.sum(space, keepdim=True).clamp_min(_TINY)).detach()


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    weights = weights.to(values.dtype).expand_as(values)
    return ((weights * values).flatten(1).sum(1) / weights.flatten(1).sum(1).clamp_min(_TINY)).mean()
