"""`--method auto`: match the scan's segmentation and its intensities to the atlas."""

from functools import partial

from clinmorph.atlas import Target
from clinmorph.atlas.labels import TISSUES
from clinmorph.atlas.spaces import is_shipped_atlas
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.options import Options
from clinmorph.segmentation import Segmentation
from clinmorph.segmentation.contrast import T1, contrast_name
from clinmorph.solvers.refinement.fit import Level, Tissues, refine

_Level = partial(Level, alternate=True)
LEVELS = (
    _Level(10, voxel_mm=4.0, steps=36, step_mm=2.0, smoothness=2.0, window_mm=20, intensity=0, tissue=3.0),
    _Level(6, voxel_mm=2.5, steps=18, step_mm=1.2, smoothness=2.8, window_mm=12, intensity=1.0, tissue=5.0),
    _Level(3, voxel_mm=1.5, steps=14, step_mm=0.5, smoothness=1.6, window_mm=8, intensity=2.0, tissue=4.5),
)
# Thin T1 slices show the atlas's own contrast in full, so there intensities place the last details.
_LAST_LEVEL_ON_THIN_T1 = _Level(
    3, voxel_mm=1.5, steps=30, step_mm=0.6, smoothness=0.2, window_mm=6, intensity=2.0, tissue=0.5
)
# Finer scans show more than the network's slices do, and the shipped atlas has detail to match. Longer steps
# would shake knots that are so close.
_LAST_LEVELS_ON_FINE_T1 = (
    _Level(5, voxel_mm=2.2, steps=30, step_mm=0.6, smoothness=0.05, window_mm=7, intensity=2.0, tissue=0.1),
    Level(3.5, voxel_mm=1.4, steps=10, step_mm=0.5, smoothness=0.07, window_mm=4, intensity=2.0),
    Level(2.5, voxel_mm=1.25, steps=8, step_mm=0.3, smoothness=0.05, window_mm=4, intensity=2.0),
)
_THIN_MM, _FINE_MM = 2.5, 1.5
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
    image, levels = schedule(scan, target, found)
    return fit(image, target, start, levels=levels, tissues=guide(found))


def schedule(scan: Scan, target: Target, found: Segmentation) -> tuple[Scan, tuple[Level, ...]]:
    """The voxels to fit, and the levels."""
    thickest_mm = scan.grid.spacing_mm.max()
    if thickest_mm > _THIN_MM or contrast_name(found.stack, found) != T1:
        return found.stack, LEVELS
    if thickest_mm <= _FINE_MM and is_shipped_atlas(target):
        return scan, (*LEVELS[:-1], *_LAST_LEVELS_ON_FINE_T1)
    return found.stack, (*LEVELS[:-1], _LAST_LEVEL_ON_THIN_T1)


def guide(found: Segmentation) -> Tissues:
    return Tissues(found.atlas_tissues, found.grid, EMPHASIS, found.lesions, TRUST_IN_LESIONS)
