"""What every method is given besides the images."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.zoo import Model


@dataclass(frozen=True)
class Options:
    """`models` are by the name of the shipped bundle whose place each takes."""

    models: Mapping[str, Model] = field(default_factory=dict)
    preset: str | None = None
    device: str = "cpu"
    seed: int = 0
    progress: Progress = no_progress
