"""FlowReg's losses (Mocanu et al. 2021, eqs. 3-8).

Images and weights have shape (batch, 1, *space). Without weights, every voxel counts alike, as in the paper.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from clinmorph.networks.flowreg import warp_slices

CHARBONNIER_EPSILON = 0.001
_LEAST_AREA, _MOST_AREA = 0.2, 4.0
_VARIANCE_FLOOR = 1e-10  # under the root: a flat or empty slice scores no correlation, and no NaN


class FlowTerms(NamedTuple):
    """The three terms of eq. 4, each a mean over the scales."""

    photometric: Tensor
    correlation: Tensor
    smoothness: Tensor


def charbonnier(difference: Tensor, alpha: float) -> Tensor:
    """The robust penalty of eq. 6. An `alpha` of 0.5 is a smooth absolute value; less forgives outliers."""
    return (difference.square() + CHARBONNIER_EPSILON**2) ** alpha


def correlation_loss(fixed: Tensor, warped: Tensor, weights: Tensor | None = None) -> Tensor:
    """One less Pearson's correlation (eqs. 3 and 8), from 0 to 2."""
    return _decorrelations(fixed, warped, weights).mean()


def photometric_loss(fixed: Tensor, warped: Tensor, alpha: float, weights: Tensor | None = None) -> Tensor:
    """The mean Charbonnier penalty of the difference in intensity (eq. 5)."""
    return _pooled(charbonnier(fixed - warped, alpha), weights)


def flow_smoothness(flow: Tensor, alpha: float) -> Tensor:
    """Eq. 7 for a flow of shape (batch, 2, H, W), divided by H * W so that it weighs alike at every scale.

    The authors' code takes one penalty of two summed differences, over 2 * H * W. So a weight of theirs is
    4**alpha / 8 times as much here: their 0.5 is 0.08 at their alpha.
    """
    total = charbonnier(flow.diff(dim=2), alpha).sum() + charbonnier(flow.diff(dim=3), alpha).sum()
    return total / flow[:, 0].numel()


def flow_terms(
    flows: Sequence[Tensor],
    fixed: Tensor,
    moving: Tensor,
    alpha: float = 0.2,
    weights: Tensor | None = None,
) -> FlowTerms:
    """Score each flow, coarsest first, on the slices reduced to its scale. The scales count equally.

    A slice counts by the sum of its weights: the correlation of one that barely meets the brain is noise.
    """
    terms = []
    for level, flow in enumerate(reversed(flows)):
        if level:
            fixed, moving = halved(fixed), halved(moving)
            weights = None if weights is None else halved(weights)
        warped = warp_slices(moving, flow)
        photometric = photometric_loss(fixed, warped, alpha, weights)
        smoothness = flow_smoothness(flow, alpha)
        correlation = _pooled(_decorrelations(fixed, warped, weights), weights)
        terms.append(torch.stack([photometric, correlation, smoothness]))
    return FlowTerms(*torch.stack(terms).mean(0))


def scan_areas(flow: Tensor) -> Tensor:
    """How many of the scan's pixels each atlas pixel covers, by the flow's slope behind it and ahead of it.

    Both have the shape (N, 2, H, W). One central difference would be blind to stripes.
    """
    padded = functional.pad(flow, (1, 1, 1, 1), mode="replicate")
    down, across = padded[..., 1:-1].diff(dim=2), padded[:, :, 1:-1].diff(dim=3)
    slopes = (down[:, :, :-1], across[..., :-1]), (down[:, :, 1:], across[..., 1:])
    return torch.stack([(1 + d[:, 0]) * (1 + a[:, 1]) - d[:, 1] * a[:, 0] for d, a in slopes], 1)


def dice_on_scan(atlas: Tensor, warped: Tensor, weights: Tensor, areas: Tensor | None = None) -> Tensor:
    """`soft_dice` on the atlas's grid, weighted by `scan_areas` to be the scan's, where labels are used.

    Unweighted, nothing is gained by shrinking a ventricle that the scan lacks in that slice. With plain
    weights, a network learns to fold, and to give one matching pixel a vast area. So a match gets the lesser
    area, with its sign and up to a limit, and a miss gets the greater in full.
    """
    areas = torch.ones_like(weights) if areas is None else areas
    of_match = weights * areas.amin(1, keepdim=True).clamp_max(_MOST_AREA)
    of_miss = weights * areas.abs().amax(1, keepdim=True).clamp_min(_LEAST_AREA)
    matches = 2 * atlas * warped
    shared = (matches * of_match).flatten(2).sum(2).clamp_min(0)
    missed = ((atlas + warped - matches) * of_miss).flatten(2).sum(2)
    return shared / (shared + missed).clamp_min(1e-3)


def halved(slices: Tensor) -> Tensor:
    """Slices at the next scale. An odd side rounds up, as it does in the network."""
    return functional.avg_pool2d(slices, 2, ceil_mode=True)


def _decorrelations(fixed: Tensor, warped: Tensor, weights: Tensor | None) -> Tensor:
    f, m = fixed - _mean(fixed, weights), warped - _mean(warped, weights)
    variances = _mean(f.square(), weights) * _mean(m.square(), weights)
    return 1 - _mean(f * m, weights) / (variances + _VARIANCE_FLOOR).sqrt()


def _pooled(values: Tensor, weights: Tensor | None) -> Tensor:
    return values.mean() if weights is None else (weights * values).sum() / weights.sum().clamp_min(1e-6)


def _mean(values: Tensor, weights: Tensor | None) -> Tensor:
    space = tuple(range(1, values.ndim))
    if weights is None:
        return values.mean(space, keepdim=True)
    return (weights * values).sum(space, keepdim=True) / weights.sum(space, keepdim=True).clamp_min(1e-6)
