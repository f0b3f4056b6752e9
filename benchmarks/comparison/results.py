"""One row for each scan and method, kept in the work folder so that a run can resume."""

import hashlib
import json
import shlex
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from urllib.parse import quote

import numpy as np

from benchmarks.harness.command import CHECKOUT
from benchmarks.harness.datasets import RECIPE_VERSION, BenchmarkCase
from benchmarks.harness.runners import ISOTROPIC_MM, run_ours, run_peer
from benchmarks.harness.scoring import score
from benchmarks.peers import PEERS
from clinmorph.atlas import load_atlas
from clinmorph.errors import RegistrationError
from clinmorph.geometry import resample_labels
from clinmorph.io import read_labels, write_image
from clinmorph.io.atomic import whole_file


@dataclass(frozen=True)
class Row:
    """`seconds` is None if the run was untimed. A failed run has an `error`, and counts as Dice 0."""

    method: str
    dataset: str
    id: str
    dice: float = 0.0
    hausdorff95_mm: float | None = None
    folded_percent: float | None = None
    seconds: float | None = None
    peak_gb: float | None = None
    threads: int = 0
    error: str = ""


def is_peer(method: str) -> bool:
    return method.split()[0] in PEERS


def row_file(work: Path, method: str, case: BenchmarkCase) -> Path:
    """The name holds a digest of what the row depends on, so that a stale row is never reused."""
    return work / "rows" / f"{quote(method, safe='=')}-{_digest(method)}" / case.dataset / f"{case.id}.json"


def labels_file(work: Path, method: str, case: BenchmarkCase) -> Path:
    return row_file(work, method, case).with_suffix(".nii.gz")


def load_row(work: Path, method: str, case: BenchmarkCase) -> Row | None:
    file = row_file(work, method, case)
    return Row(**json.loads(file.read_text(encoding="utf-8"))) if file.exists() else None


def measure(work: Path, method: str, case: BenchmarkCase, threads: int, timed: bool, python: str) -> Row:
    """Run and score one registration, and keep its row and its labels."""
    atlas = load_atlas()
    try:
        outcome = (
            run_peer(method, case, atlas, threads, python)
            if is_peer(method)
            else run_ours(method, case, threads)
        )
    except RegistrationError as error:
        row = Row(method, case.dataset, case.id, error=str(error))
    else:
        _, grid = read_labels(case.truth)
        scored = score(case, outcome.labels, distances=True)
        # Between the slices too, and on one grid for every method.
        isotropic = grid.with_spacing(ISOTROPIC_MM)
        brain = resample_labels(atlas.brain, atlas.grid, isotropic, outcome.mapping)
        folded = outcome.mapping.jacobian(isotropic)[brain] <= 0
        row = Row(
            method,
            case.dataset,
            case.id,
            scored.dice,
            None if np.isnan(scored.hausdorff95_mm) else scored.hausdorff95_mm,
            100 * float(folded.mean()) if folded.size else None,
            outcome.seconds if timed else None,
            outcome.peak_bytes / 1e9,
            threads,
        )
        write_image(labels_file(work, method, case), outcome.labels, grid)
    with whole_file(row_file(work, method, case)) as partial:
        partial.write_text(json.dumps(asdict(row), indent=1), encoding="utf-8")
    return row


@cache
def _digest(method: str) -> str:
    """A peer depends on the atlas and on its own module; our methods on all our code and weights."""
    atlas = load_atlas()
    digest = hashlib.sha256(bytes([RECIPE_VERSION]) + atlas.image.data.tobytes() + atlas.labels.tobytes())
    name, *options = shlex.split(method)
    if is_peer(method):
        files = [CHECKOUT / "benchmarks" / "peers" / f"run_{name}.py"]
    else:
        patterns = (
            "clinmorph/**/*.py",
            "clinmorph/atlas/data/*",
            "bundles/*/models/*",
            "bundles/*/configs/metadata.json",
        )
        files = [file for pattern in patterns for file in CHECKOUT.glob(pattern)]
        files += [file for option in options for file in Path(option).glob("models/*")]
    for file in sorted(filter(Path.is_file, files)):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:10]
