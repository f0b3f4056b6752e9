"""Overlap of labels, VoxelMorph's auxiliary term (Balakrishnan et al. 2019)."""

from torch import Tensor


def soft_dice(truth: Tensor, predicted: Tensor, weights: Tensor | None = None) -> Tensor:
    """Dice of memberships of shape (batch, classes, *points), for each sample and class.

    `weights`, of shape (batch, 1, *points), says how much each point counts. An absent class scores 0.
    """
    shared, total = truth * predicted, truth + predicted
    if weights is not None:
        shared, total = weights * shared, weights * total
    return 2 * shared.flatten(2).sum(2) / total.flatten(2).sum(2).clamp_min(1e-3)
