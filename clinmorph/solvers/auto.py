"""`--method auto`: the best pipeline measured."""

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods import METHODS, Options
from clinmorph.solvers.refine import refine


def register_auto(scan: Scan, atlas: Atlas, start: Mapping, options: Options) -> Mapping:
    if scan.grid.ndim == 2:
        return METHODS["inspire"].load()(scan, atlas, start, options)
    return refine(scan, atlas, start, device=options.device, progress=options.progress)
