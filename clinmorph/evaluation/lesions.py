"""How well a mask of lesions agrees with the true one."""

import numpy as np
from scipy import ndimage

from clinmorph.evaluation.overlap import dice


def lesion_scores(found: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Dice, lesion-wise F1 and the volume's signed relative error. None is defined without a true lesion.

    Voxels that touch, even by a corner, are one lesion. It counts as matched if it overlaps the other mask.
    """
    if not truth.any():
        return {}
    recall, precision = _share_matched(truth, found), _share_matched(found, truth)
    return {
        "wmh_dice": dice(found, truth),
        "wmh_f1": recall and 2 * recall * precision / (recall + precision),
        "wmh_volume_error": float(np.count_nonzero(found) / np.count_nonzero(truth) - 1),
    }


def _share_matched(mask: np.ndarray, other: np.ndarray) -> float:
    numbers, count = ndimage.label(mask, np.ones((3,) * mask.ndim))
    return len(np.unique(numbers[mask & other])) / max(count, 1)
