"""`--method rigid`: a rotation and a shift."""

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.options import Options
from clinmorph.solvers.affine.rigid import align_rigid


def register_rigid(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    """A head and an atlas differ in size, so there the best pose is the affine step's rigid part."""
    return start if atlas.brain is not None else align_rigid(scan, atlas.image, start)
