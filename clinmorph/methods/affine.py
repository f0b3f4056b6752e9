"""The methods that are the affine step alone."""

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.options import Options


def keep_start(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    """`--method affine`: the affine step alone."""
    return start
