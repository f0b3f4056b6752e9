"""`--method affine` and `--method rigid`: no deformation."""

from clinmorph.atlas import Atlas, Target
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.options import Options
from clinmorph.segmentation import Segmentation
from clinmorph.solvers.affine.rigid import align_rigid


def affine(
    scan: Scan, target: Target, start: Mapping, found: Segmentation | None, options: Options
) -> Mapping:
    return start


def rigid(
    scan: Scan, target: Target, start: Mapping, found: Segmentation | None, options: Options
) -> Mapping:
    """A head and an atlas differ in size, so there the best pose is the affine step's rigid part."""
    return start if isinstance(target, Atlas) else align_rigid(scan, target.image, start)
