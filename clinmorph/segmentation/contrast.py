"""Name an image's contrast from how bright its tissues are."""

import re

import numpy as np

from clinmorph.geometry import Scan
from clinmorph.geometry.intensity import black_level
from clinmorph.geometry.sampling import sample_points
from clinmorph.segmentation.tissues import Segmentation

FLAIR, T1 = "FLAIR", "T1w"
_SOME = np.s_[::3, ::3, ::3]
_FEWEST_SAMPLES = 20
_DIFFUSION_PIXEL_MM = 1.75
_DIFFUSION_NAME = re.compile(r"dwi|diff|trace|dti|(?<![a-z])b_?[1-3]000", re.IGNORECASE)


@np.errstate(divide="ignore", invalid="ignore")
def contrast_name(image: Scan, found: Segmentation, name: str = "") -> str:
    """`FLAIR`, `T1w`, `T2w`, `dwi` or `other`, for an image of the segmented head, in the same world.

    A diffusion scan orders the tissues as a FLAIR does. It is told by `name`, that of its file or its series,
    or else by its coarse pixels.
    """
    classes, points_mm = found.probabilities[_SOME].argmax(-1), found.grid.cropped(_SOME).points_mm()
    values = sample_points(image.data, image.grid, points_mm, fill=np.nan) - black_level(image.data)
    usable = (values > 0) & (found.lesions[_SOME] < 0.5)  # what is black was stripped, or is padding

    def level(percent: float, *tissues: str) -> float:
        seen = values[usable & np.isin(found.classes, tissues)[classes]]
        return np.percentile(seen, percent) if len(seen) >= _FEWEST_SAMPLES else np.nan

    # Each tissue is judged by its purer part. Heavy disease brightens most of the cerebrum's white matter,
    # so grey and white are compared below the tentorium, if that is in view.
    white = level(20, "white matter")
    grey_over_white = level(60, "cerebellar cortex") / level(40, "cerebellar white matter", "brain stem")
    if np.isnan(grey_over_white):
        grey_over_white = level(65, "cortex") / level(35, "white matter")
    if not white > 0 or np.isnan(grey_over_white):
        return "other"
    dark_fluid, fluid = level(10, "lateral ventricle"), level(50, "lateral ventricle")
    if np.isnan(fluid):  # squeezed shut or out of view; the fluid about the brain blurs into dark bone
        dark_fluid = fluid = level(85, "fluid")
    if dark_fluid > 0.95 * white:
        return "T2w" if fluid > 1.5 * white else "other"
    if grey_over_white < 0.97:
        return T1
    is_coarse = np.sort(image.grid.spacing_mm)[0] >= _DIFFUSION_PIXEL_MM
    return "dwi" if "flair" not in name.lower() and (is_coarse or _DIFFUSION_NAME.search(name)) else FLAIR
