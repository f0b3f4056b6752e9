"""`--method auto`: classify the acquired slices' tissue, then match tissue and intensity to the atlas."""

from functools import partial

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.atlas.labels import TISSUES
from clinmorph.errors import InputError
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.methods.auto.slice_stack import PIXEL_MM, slice_stack
from clinmorph.methods.auto.tissue_network import classify
from clinmorph.methods.auto.ventricles import corrected_for_contrast, ventricle_or_lesion
from clinmorph.methods.auto.whole_scan import contrast_of, looks_like_t1
from clinmorph.methods.options import Options
from clinmorph.runtime.stopwatch import timed
from clinmorph.solvers.refinement.fit import Level, Tissues, refine

_Level = partial(Level, alternate=True)
LEVELS = (
    _Level(10, voxel_mm=4.0, steps=36, step_mm=2.0, smoothness=2.0, window_mm=20, intensity=0, tissue=3.0),
    _Level(6, voxel_mm=2.5, steps=28, step_mm=1.2, smoothness=2.8, window_mm=12, intensity=1.0, tissue=5.0),
    _Level(4, voxel_mm=1.5, steps=20, step_mm=0.8, smoothness=1.6, window_mm=8, intensity=2.0, tissue=4.5),
)
# Thin T1 slices show the atlas's own contrast in full, so there intensities place the last details.
_LAST_LEVEL_ON_THIN_T1 = _Level(
    3, voxel_mm=1.5, steps=30, step_mm=0.6, smoothness=0.2, window_mm=6, intensity=2.0, tissue=0.5
)
_THIN_MM = 2.5
# The ventricles vary most in size, and would otherwise yield to the smoothness of all about them. Cortical
# folds have no match in an atlas, and following them makes the mapping depend on contrast and lesions.
_FOLDS = ("background", "cortex", "white matter")
EMPHASIS = tuple(18.0 if "ventricle" in name else 0.9 if name in _FOLDS else 3.0 for name in TISSUES)
TRUST_IN_LESIONS = 0.3


def register_auto(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    """A target without tissue probabilities is matched on intensity alone, and a 2D one by INSPIRE."""
    if atlas.tissues is None and options.bundle is not None:
        raise InputError(f"The bundle {options.bundle} needs an atlas: --to has no tissue probabilities.")
    if scan.grid.ndim == 2:
        from clinmorph.methods.inspire.solve import register_inspire

        return register_inspire(scan, atlas, start, options)
    levels, tissues = None, None
    if atlas.tissues is not None:
        options.progress("tissue network", 0.0)
        with timed(options.seconds, "network"):
            scan, tissues = find_tissues(scan, atlas, start, options)
            tissues = corrected_for_contrast(tissues, scan, atlas, start)
            levels, options.findings["tissues"] = levels_for(scan, atlas, start), tissues
    with timed(options.seconds, "refinement"):
        return refine(
            scan,
            atlas,
            start,
            levels=levels,
            tissues=tissues,
            device=options.device,
            progress=options.progress,
        )


def levels_for(stack: Scan, atlas: Atlas, affine: Mapping) -> tuple[Level, ...]:
    if stack.grid.spacing_mm.max() <= _THIN_MM and looks_like_t1(contrast_of(stack, atlas, affine)):
        return (*LEVELS[:-1], _LAST_LEVEL_ON_THIN_T1)
    return LEVELS


def find_tissues(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> tuple[Scan, Tissues]:
    """The scan's slices through the brain, and their tissues and lesions."""
    stack = slice_stack(scan, atlas, start)
    classes, lesions = ventricle_or_lesion(classify(stack, atlas, start, options))
    if options.lesions is not None:
        lesions = np.maximum(lesions, resample(*shrink(options.lesions, scan.grid, PIXEL_MM), stack.grid))
    return stack, Tissues(classes, stack.grid, EMPHASIS, lesions, TRUST_IN_LESIONS)
