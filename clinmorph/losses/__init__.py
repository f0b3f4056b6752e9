"""Losses in plain PyTorch, as the papers write them."""

from clinmorph.losses.overlap import soft_dice
from clinmorph.losses.regularity import smoothness
from clinmorph.losses.similarity import lcc, mse, sparse_lcc, sparse_mse

__all__ = ["lcc", "mse", "smoothness", "soft_dice", "sparse_lcc", "sparse_mse"]
