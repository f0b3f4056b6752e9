"""The table of registration methods."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

from clinmorph.atlas import Atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Mapping, Scan
from clinmorph.methods.options import Options
from clinmorph.zoo import bundle_method

# (scan, atlas, start, options) -> the whole mapping from scan points to atlas points, `start` included.
MethodFunction = Callable[[Scan, Atlas, Mapping, Options], Mapping]


@dataclass(frozen=True)
class Method:
    """A function, named so that it is imported only when used, and what it needs."""

    function: str
    bundles: tuple[str, ...] = ()
    presets: tuple[str, ...] = ()
    rigid_start: bool = False

    def load(self) -> MethodFunction:
        module, name = self.function.split(":")
        function: MethodFunction = getattr(import_module(module), name)
        return function


METHODS = {
    "auto": Method("clinmorph.methods.auto.solve:register_auto", bundles=("tissue",)),
    "rigid": Method("clinmorph.methods.rigid:register_rigid", rigid_start=True),
    "affine": Method("clinmorph.methods.affine:keep_start"),
    "patch": Method("clinmorph.methods.patch.solve:register_patch", presets=("paper",)),
    "inspire": Method("clinmorph.methods.inspire.solve:register_inspire", presets=("brain", "retina")),
    "sparsevm": Method("clinmorph.methods.sparsevm.solve:sparsevm", bundles=("sparsevm",)),
    "voxelmorph": Method("clinmorph.methods.sparsevm.solve:voxelmorph", bundles=("voxelmorph",)),
    "flowreg": Method(
        "clinmorph.methods.flowreg.solve:flowreg", ("flowreg_a", "flowreg_o"), ("affine",), rigid_start=True
    ),
}


def choose_method(method: str, bundle: str | None, preset: str | None, device: str) -> str:
    """Check the options before any work is done, and return the method, which a bundle may imply."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
    if bundle is not None:
        method = bundle_method(bundle, None if method == "auto" else method)
    presets = METHODS[method].presets
    if preset is not None and preset not in presets:
        choices = f"Choose from {', '.join(presets)}." if presets else "It has none."
        raise InputError(f"--method {method} has no preset {preset!r}. {choices}")
    if device != "cpu":
        import torch

        try:
            torch.zeros(1, device=device).cpu()
        except Exception as error:  # each backend raises its own
            raise InputError(f"The device {device!r} cannot be used: {str(error).splitlines()[0]}") from error
    return method
