"""Notice a header that disagrees with the anatomy."""

import numpy as np

from clinmorph.geometry import Mapping

_MOST_TILT_DEGREES = 60  # patients lie at up to about 45; swapped axes give 90, and a flipped one 180


def pose_warnings(start: Mapping) -> list[str]:
    """The affine step tries only rotations, so a scan with one axis flipped fits as its own mirror image."""
    left, _, right = np.linalg.svd(start.affine[:-1, :-1])
    rotation = left @ right
    degrees = np.degrees(np.arccos(np.clip((np.trace(rotation) - (start.ndim - 2)) / 2, -1, 1)))
    if degrees <= _MOST_TILT_DEGREES:
        return []
    how = ""
    if start.ndim == 3 and min(rotation[1, 1], rotation[2, 2]) < -0.5:
        how = " (upside down)" if rotation[2, 2] < -0.5 else " (back to front)"
    return [
        f"The anatomy is turned {degrees:.0f} degrees from the pose that the header gives{how}. "
        "If the header has an axis flipped, the scan is mirrored, "
        "and left and right are swapped in the results."
    ]
