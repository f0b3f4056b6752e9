"""What every method is given besides the images."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph.runtime.progress import Progress, no_progress


@dataclass(frozen=True)
class Options:
    """What a method may be told. It reports weights' SHA-256, stages' times and versions in the dicts."""

    bundle: str | Path | None = None
    preset: str | None = None
    device: str = "cpu"
    seed: int = 0
    progress: Progress = no_progress
    weight_hashes: dict[str, str] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    #: The user's mask, on the scan's grid.
    lesions: np.ndarray | None = None
    #: Under "tissues", what the tissue network found, for the quality check.
    findings: dict[str, Any] = field(default_factory=dict)
