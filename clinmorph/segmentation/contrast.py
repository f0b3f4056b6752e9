"""Name an image's contrast from how bright its tissues are."""

import re

import numpy as np

from clinmorph.geometry import Scan
from clinmorph.geometry.intensity import black_level
from clinmorph.geometry.sampling import sample_points
from clinmorph.segmentation.tissues import Segmentation

FLAIR = "FLAIR"
_SOME = np.s_[::3, ::3, ::3]
_DIFFUSION_PIXEL_MM = 1.75
_DIFFUSION_NAME = re.compile(r"dwi|diff|trace|dti|(?<![a-z])b_?[1-3]000", re.IGNORECASE)


def contrast_name(image: Scan, found: Segmentation, name: str = "") -> str:
    """`FLAIR`, `T1w`, `T2w`, `dwi` or `other`, for an image of the segmented head, in the same world.

    A diffusion scan orders the tissues as a FLAIR does. It is told by `name`, that of its file or its series,
    or else by its coarse pixels.
    """
    classes, points_mm = found.probabilities[_SOME].argmax(-1), found.grid.cropped(_SOME).points_mm()
    values = sample_points(image.data, image.grid, points_mm, fill=np.nan) - black_level(image.data)
    usable = np.isfinite(values) & (found.lesions[_SOME] < 0.5)

    def level(tissue: str, percent: float) -> float:
        seen = values[usable & (classes == found.classes.index(tissue))]
        return float(np.percentile(seen, percent)) if len(seen) > 5 else np.nan

    # Disease brightens white matter and sulci darken the cortex, so each is judged by its purer part.
    white, cortex = level("white matter", 35), level("cortex", 65)
    fluid = level("lateral ventricle", 40)
    if not white > 0 or np.isnan(cortex):
        return "other"
    if fluid > 0.9 * white:
        return "T2w" if fluid > 1.4 * white else "other"
    if cortex < 1.04 * white:
        return "T1w"
    is_coarse = np.sort(image.grid.spacing_mm)[0] >= _DIFFUSION_PIXEL_MM
    return "dwi" if "flair" not in name.lower() and (is_coarse or _DIFFUSION_NAME.search(name)) else FLAIR
