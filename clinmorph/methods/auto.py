"""`--method auto`: match the scan's segmentation and its intensities to the atlas."""

from functools import partial

from clinmorph.atlas import Target
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.options import Options
from clinmorph.segmentation import Segmentation
from clinmorph.segmentation.contrast import T1, contrast_name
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
EMPHASIS = tuple(54.0 if "ventricle" in name else 0.9 if name in _FOLDS else 3.0 for name in TISSUES)
TRUST_IN_LESIONS = 0.3


def auto(scan: Scan, target: Target, start: Mapping, found: Segmentation | None, options: Options) -> Mapping:
    """Without a segmentation the match is on intensity alone, and in 2D by INSPIRE."""
    if scan.grid.ndim == 2:
        from clinmorph.methods.inspire.solve import inspire

        return inspire(scan, target, start, found, options)
    fit = partial(refine, device=options.device, progress=options.progress)
    if found is None:
        return fit(scan, target, start)
    return fit(found.stack, target, start, levels=levels_for(found), tissues=guide(found))


def levels_for(found: Segmentation) -> tuple[Level, ...]:
    if found.grid.spacing_mm.max() <= _THIN_MM and contrast_name(found.stack, found) == T1:
        return (*LEVELS[:-1], _LAST_LEVEL_ON_THIN_T1)
    return LEVELS


def guide(found: Segmentation) -> Tissues:
    return Tissues(found.atlas_tissues, found.grid, EMPHASIS, found.lesions, TRUST_IN_LESIONS)
