"""The registration networks know one atlas, the shipped one."""

from collections.abc import Callable

import numpy as np

from clinmorph.atlas import Target, load_atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Mapping, Scan
from clinmorph.solvers.affine.search import align_affine


def through_shipped_atlas(
    deform: Callable[[Scan, Mapping], Mapping],
    scan: Scan,
    target: Target,
    start: Mapping,
    rigid: bool = False,
) -> Mapping:
    """`deform` carries an image's start on to that atlas. Any other target is reached from both sides."""
    if scan.grid.ndim != 3:
        raise InputError(
            f"This method's network registers 3D brain scans, not an image of {scan.grid.shape}."
        )
    shipped = load_atlas()
    if target.grid.matches(shipped.grid) and np.array_equal(target.image.data, shipped.image.data):
        return deform(scan, start)
    target_start = align_affine(target.image, shipped, rigid)
    return deform(scan, start.then(target_start)).then(deform(target.image, target_start).inverse())
