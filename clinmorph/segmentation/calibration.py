"""Apply the calibration that a tissue bundle stores for its own weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from clinmorph.segmentation.whole_scan import T1_WHITE_OVER_CORTEX, tissue_ratios


def calibrated(
    found: np.ndarray, classes: Sequence[str], contrast: np.ndarray, calibration: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The classes, 0 to 255, and the lesions, 0 to 1, with no voxel counted as both ventricle and lesion.

    `found` is the network's output, whose last channel is the lesion's. `calibration` may hold:

    - `lesion_over_ventricle`: two probabilities, between which a lesion takes a ventricle's place.
      A necrotic core looks like both.
    - `ventricle_odds`: a factor on the odds of ventricle for each of `t1`, `flair` and `t2`.
    """
    probabilities, lesions = found[..., :-1].copy(), found[..., -1] / np.float32(255)
    ventricles = [index for index, name in enumerate(classes) if "ventricle" in name]
    least, sure = calibration.get("lesion_over_ventricle", (0, 1))
    suspect, white = np.nonzero(found[..., -1]), classes.index("white matter")
    there = probabilities[suspect]
    doubt = ((lesions[suspect] - least) / (sure - least)).clip(0, 1)
    lost = (there[:, ventricles] * doubt[:, None]).astype(np.uint8)
    there[:, ventricles] -= lost
    there[:, white] += lost.sum(-1).clip(max=255 - there[:, white]).astype(np.uint8)
    probabilities[suspect] = there
    apart = lesions[suspect] * (1 - there[:, ventricles].sum(-1, np.float32) / 255).clip(0)
    lesions[suspect] = np.maximum(apart, lost.sum(-1).clip(max=255) / 255)
    if "ventricle_odds" in calibration:
        near = probabilities[..., ventricles].any(-1)
        there = probabilities[near].astype(np.float32)
        there[:, ventricles] *= _factor(calibration["ventricle_odds"], contrast)
        probabilities[near] = 255 * there / there.sum(-1, keepdims=True) + 0.5
    return probabilities, lesions


def _factor(odds: Mapping[str, float], contrast: np.ndarray) -> float:
    fluid, white = tissue_ratios(contrast)
    if_fluid_is_dark = np.interp(white, (1.03, T1_WHITE_OVER_CORTEX), (odds["flair"], odds["t1"]))
    return float(np.interp(fluid, (1.0, 1.3), (if_fluid_is_dark, odds["t2"])))
