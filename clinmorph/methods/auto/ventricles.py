"""Correct the tissue network's ventricles before the atlas is fitted to them."""

from dataclasses import replace

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.auto.whole_scan import T1_WHITE_OVER_CORTEX, contrast_of, tissue_ratios
from clinmorph.solvers.refinement.fit import Tissues

_VENTRICLES = [index for index, name in enumerate(TISSUES) if "ventricle" in name]
_WHITE_MATTER = TISSUES.index("white matter")
# Over these probabilities a lesion takes a ventricle's place. A necrotic core looks like both.
_LESION_OVER_VENTRICLE = (0.1, 0.4)
# Real walls are fainter than painted ones, most where fluid is dark, and the ventricles come out small.
# `benchmarks/volumes.py` measures it.
_ODDS_ON_T2, _ODDS_ON_FLAIR, _ODDS_ON_T1 = 2.0, 3.0, 8.0


def ventricle_or_lesion(found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The network's classes, 0 to 255, and its lesions, 0 to 1, with no voxel counted as both."""
    classes, lesions = found[..., :-1].copy(), found[..., -1] / np.float32(255)
    least, sure = _LESION_OVER_VENTRICLE
    suspect = lesions > least
    there = classes[suspect]
    doubt = np.minimum((lesions[suspect] - least) / (sure - least), 1)
    lost = (there[:, _VENTRICLES] * doubt[:, None]).astype(np.uint8)
    there[:, _VENTRICLES] -= lost
    there[:, _WHITE_MATTER] += lost.sum(-1).clip(max=255 - there[:, _WHITE_MATTER]).astype(np.uint8)
    classes[suspect] = there
    lesions *= (1 - classes[..., _VENTRICLES].sum(-1, np.float32) / 255).clip(0)
    lesions[suspect] = np.maximum(lesions[suspect], lost.sum(-1).clip(max=255) / 255)
    return classes, lesions


def corrected_for_contrast(tissues: Tissues, stack: Scan, atlas: Atlas, affine: Mapping) -> Tissues:
    return with_ventricle_odds(tissues, ventricle_odds(contrast_of(stack, atlas, affine)))


def ventricle_odds(contrast: np.ndarray) -> float:
    """The factor on the odds of ventricle, from a scan's `contrast_of`."""
    fluid, white = tissue_ratios(contrast)
    if_fluid_is_dark = np.interp(white, (1.03, T1_WHITE_OVER_CORTEX), (_ODDS_ON_FLAIR, _ODDS_ON_T1))
    return float(np.interp(fluid, (1.0, 1.3), (if_fluid_is_dark, _ODDS_ON_T2)))


def with_ventricle_odds(tissues: Tissues, factor: float) -> Tissues:
    classes = tissues.probabilities.copy()
    near = classes[..., _VENTRICLES].any(-1)
    there = classes[near].astype(np.float32)
    there[:, _VENTRICLES] *= factor
    classes[near] = 255 * there / there.sum(-1, keepdims=True) + 0.5
    return replace(tissues, probabilities=classes)
