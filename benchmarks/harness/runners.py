"""Run one method on one case as a process of its own, and measure it."""

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.harness.command import CHECKOUT
from benchmarks.harness.datasets import BenchmarkCase
from clinmorph.atlas import Atlas
from clinmorph.cohort.records import RECORD
from clinmorph.errors import RegistrationError
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.io import read_labels, read_scan, write_image
from clinmorph.io.tables import write_table
from clinmorph.io.transforms import read_field

ISOTROPIC_MM = 1.5
MASK_MARGIN_MM = 6.0
IN_COHORT = "cohort"

# A child's peak memory starts at its parent's, so a small process in between starts and measures it.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status != 0)
"""


@dataclass(frozen=True)
class Outcome:
    """`mapping` takes scan points to atlas points."""

    labels: np.ndarray
    mapping: Mapping
    seconds: float
    peak_bytes: int


def run_process(command: Sequence[str | Path], threads: int, source: Path = CHECKOUT) -> tuple[float, int]:
    """The wall-clock seconds and the peak resident bytes of a command, which imports from `source`."""
    environment = os.environ | {
        "OMP_NUM_THREADS": str(threads),
        "PYTHONPATH": str(source),
        "PYTHONSAFEPATH": "1",
        "PYTHONDONTWRITEBYTECODE": "",  # an installed package is not compiled anew at each start
    }
    done = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURE, *command], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RegistrationError(" ".join(done.stderr.strip().splitlines()[-3:]) or "the process was killed")
    seconds, peak_bytes = done.stdout.split()
    return float(seconds), int(peak_bytes)


def run_register(arguments: Iterable[object], threads: int, source: Path = CHECKOUT) -> tuple[float, int]:
    return run_process([sys.executable, "-m", "clinmorph", "register", *map(str, arguments)], threads, source)


def run_cohort(
    images: Sequence[Path], out: Path, threads: int, *options: str
) -> tuple[list[float], float, int]:
    """When each scan's last file was written, and the run's cost. The results are numbered from 0."""
    table = out.with_suffix(".csv")
    write_table(table, ["id", "image"], ({"id": n, "image": one.resolve()} for n, one in enumerate(images)))
    cost = run_register([table, "-o", out, *options], threads)
    return [(out / str(n) / RECORD).stat().st_mtime for n in range(len(images))], *cost


def run_ours(method: str, case: BenchmarkCase, threads: int) -> Outcome:
    """`method` is a name and any more options of `clinmorph register`. The time is the whole process's."""
    with tempfile.TemporaryDirectory() as scratch:
        out, options = Path(scratch) / "out", ["--threads", str(threads)]
        if method == IN_COHORT:  # the default on this scan twice, from the first's last file to the second's
            (first_s, second_s), _, peak_bytes = run_cohort([case.image] * 2, out, threads, *options)
            return _outcome(out / "1", second_s - first_s, peak_bytes)
        cost = run_register([case.image, "-o", out, *options, "--method", *shlex.split(method)], threads)
        return _outcome(out, *cost)


def _outcome(folder: Path, seconds: float, peak_bytes: int) -> Outcome:
    labels, mapping = read_labels(folder / "labels.nii.gz")[0], read_field(folder / "to_scan.nii.gz")
    return Outcome(labels, mapping, seconds, peak_bytes)


def run_peer(method: str, case: BenchmarkCase, atlas: Atlas, threads: int, python: str) -> Outcome:
    """`method` is a peer's name and any SETTING=VALUE. The time is that of its search alone."""
    name, *settings = shlex.split(method)
    scan = read_scan(case.image)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_peer_inputs(folder, scan, atlas, case.stripped)
        mapping, seconds, peak_bytes = run_peer_in(folder, name, settings, threads, python)
    return Outcome(atlas.labels_on(scan.grid, mapping), mapping, seconds, peak_bytes)


def run_peer_in(
    folder: Path, name: str, settings: Sequence[str], threads: int, python: str
) -> tuple[Mapping, float, int]:
    """On the images in `folder`: the mapping from fixed to moving, the search's seconds, and peak bytes."""
    command = [python, "-m", "benchmarks.peers", name, str(folder), str(threads), *settings]
    _, peak_bytes = run_process(command, threads)
    return read_field(folder / "field.nii"), float((folder / "seconds.txt").read_text()), peak_bytes


def write_peer_inputs(folder: Path, scan: Scan, atlas: Atlas, stripped: bool) -> None:
    # Sulci and cisterns have no label, but a skull-stripped scan keeps them.
    brain = ndimage.binary_fill_holes(atlas.brain | ndimage.binary_closing(atlas.brain, iterations=2))
    mask = ndimage.distance_transform_edt(~brain, atlas.grid.spacing_mm) <= MASK_MARGIN_MM
    grid = scan.grid.with_spacing(ISOTROPIC_MM)
    write_image(folder / "fixed.nii", resample(scan.data, scan.grid, grid), grid)
    write_image(folder / "moving.nii", atlas.image.data * (brain if stripped else 1), atlas.grid)
    write_image(folder / "mask.nii", mask, atlas.grid)
