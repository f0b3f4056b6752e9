"""The table of registration methods."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pkgutil import resolve_name

from clinmorph.atlas import Target
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.options import Options
from clinmorph.segmentation import Segmentation

# It gives the whole mapping from scan points to target points, the affine start included.
MethodFunction = Callable[[Scan, Target, Mapping, Segmentation | None, Options], Mapping]


@dataclass(frozen=True)
class Method:
    """A function, named so that it is imported only when used, and what it needs.

    Attributes:
        bundles: the shipped ones whose networks it runs.
        presets: each one's name, with the bundles that it does without.
        is_guided: it fits the atlas to the segmentation, so the quality check expects the two to agree.
    """

    function: str
    bundles: tuple[str, ...] = ()
    presets: dict[str, tuple[str, ...]] = field(default_factory=dict)
    rigid_start: bool = False
    is_guided: bool = False

    def load(self) -> MethodFunction:
        function: MethodFunction = resolve_name(f"clinmorph.methods.{self.function}")
        return function


METHODS = {
    "auto": Method("auto:auto", is_guided=True),
    "rigid": Method("linear:rigid", rigid_start=True),
    "affine": Method("linear:affine"),
    "patch": Method("patch.solve:patch", presets={"paper": ()}),
    "inspire": Method("inspire.solve:inspire", presets={"brain": (), "retina": ()}),
    "sparsevm": Method("sparsevm.solve:sparsevm", ("sparsevm",)),
    "voxelmorph": Method("sparsevm.solve:voxelmorph", ("voxelmorph",)),
    "flowreg": Method(
        "flowreg.solve:flowreg", ("flowreg_a", "flowreg_o"), {"affine": ("flowreg_o",)}, rigid_start=True
    ),
}
