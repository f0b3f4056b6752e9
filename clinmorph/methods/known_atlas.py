"""How a network that knows one atlas reaches any target."""

from collections.abc import Callable

from clinmorph.atlas import Atlas, Target
from clinmorph.atlas.spaces import to_shipped
from clinmorph.errors import InputError
from clinmorph.geometry import Mapping, Scan
from clinmorph.solvers.affine.search import align_affine


def through_known_atlas(
    deform: Callable[[Scan, Mapping], Mapping],
    known: Atlas,
    scan: Scan,
    target: Target,
    start: Mapping,
    rigid: bool = False,
) -> Mapping:
    """`deform` carries an image's start on to `known`, which is the target or else the shipped atlas.

    A target that has no link to that atlas is reached from both sides.
    """
    if scan.grid.ndim != 3:
        raise InputError(
            f"This method's network registers 3D brain scans, not an image of {scan.grid.shape}."
        )
    if known is target:
        return deform(scan, start)
    if (link := to_shipped(target)) is not None:
        mapping = deform(scan, start)
        return mapping if link.is_affine else mapping.then(link.inverse())
    target_start = align_affine(target.image, known, rigid)
    return deform(scan, start.then(target_start)).then(deform(target.image, target_start).inverse())
