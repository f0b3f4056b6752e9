"""The table of registration methods."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

from clinmorph.atlas import Atlas
from clinmorph.geometry import Mapping, Scan

Progress = Callable[[str, float], None]


def no_progress(stage: str, fraction: float) -> None:
    """Show nothing."""


@dataclass(frozen=True)
class Options:
    """What a method may be told. It adds the SHA-256 of each weight file it uses to `weight_hashes`."""

    bundle: str | Path | None = None
    preset: str | None = None
    device: str = "cpu"
    seed: int = 0
    progress: Progress = no_progress
    weight_hashes: dict[str, str] = field(default_factory=dict)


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
    "affine": Method("clinmorph.solvers.affine:keep_start"),
}
