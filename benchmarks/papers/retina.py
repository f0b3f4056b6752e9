"""INSPIRE's retina experiment: vessel Jaccard after undoing a random deformation, beside elastix and ANTs."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.runners import run_process, run_register
from benchmarks.harness.tables import Cells, print_table
from benchmarks.papers.retina_pairs import RetinaPair, make_pair
from clinmorph.atlas import Target
from clinmorph.errors import RegistrationError
from clinmorph.geometry import Mapping, resample, resample_labels
from clinmorph.geometry.filters import shrink
from clinmorph.io import read_labels, read_scan, write_image
from clinmorph.io.transforms import read_field
from clinmorph.solvers.affine.search import align_affine

OURS = {
    "inspire": ("--method", "inspire", "--preset", "retina"),
    "inspire-default": ("--method", "inspire"),
    "patch": ("--method", "patch"),
    "affine": ("--method", "affine"),
}
PEERS = ("elastix", "ants")

# Jaccard, the mean round trip in pixels through the two saved fields, seconds and peak bytes.
Measures = tuple[float, float, float, float]


def jaccard(pair: RetinaPair, labels: np.ndarray) -> float:
    truth, found = read_labels(pair.deformed_vessels)[0] > 0, labels > 0
    return float((truth & found).sum() / (truth | found).sum())


def run_ours(method: str, pair: RetinaPair, folder: Path, options: argparse.Namespace) -> Measures:
    out = folder / "out"
    files = [pair.deformed, "--to", pair.reference, "--labels", pair.vessels, "-o", out]
    cost: tuple[float, float] = np.nan, np.nan
    try:
        cost = run_register([*files, *OURS[method]], options.threads)
    except RegistrationError as error:
        if not out.exists():
            raise
        print(error, file=sys.stderr)  # a result that failed its quality check is scored all the same
    labels, grid = read_labels(out / "labels.nii.gz")
    points = grid.cropped([slice(None, None, 8)] * 2).points_mm()
    returned = read_field(out / "to_atlas.nii.gz")(read_field(out / "to_scan.nii.gz")(points))
    return jaccard(pair, labels), float(np.linalg.norm(returned - points, axis=-1).mean()), *cost


def run_peer(peer: str, pair: RetinaPair, folder: Path, options: argparse.Namespace) -> Measures:
    """The peers start from the same affine step as INSPIRE. Their result is scored at full size."""
    deformed, reference = read_scan(pair.deformed), read_scan(pair.reference)
    start = align_affine(deformed, Target(reference))
    moved = resample(reference.data, reference.grid, deformed.grid, start, fill=255)
    for name, image in (("fixed", deformed.data), ("moving", moved)):
        write_image(folder / f"{name}.nii", *shrink(255 - image, deformed.grid, options.peer_shrink))
    arguments = peer, folder, options.threads, options.peer_shrink, options.peer_effort
    cost = run_process(
        [options.peers_python, "-m", "benchmarks.peers.retina", *map(str, arguments)], options.threads
    )
    mapping: Mapping = read_field(folder / "field.nii").then(start)
    labels = resample_labels(read_labels(pair.vessels)[0], reference.grid, deformed.grid, mapping)
    return jaccard(pair, labels), np.nan, *cost


def rows(pairs: list[RetinaPair], options: argparse.Namespace) -> Iterator[Cells]:
    for pair in pairs:
        yield "none", pair.id, f"{jaccard(pair, read_labels(pair.vessels)[0]):.3f}", "", "", ""
    for method in options.methods:
        scores, run = [], run_ours if method in OURS else run_peer
        for pair in pairs:
            with tempfile.TemporaryDirectory() as scratch:
                score, round_trip, seconds, peak = run(method, pair, Path(scratch), options)
            scores.append(score)
            trip = "" if np.isnan(round_trip) else f"{round_trip:.2f}"
            yield method, pair.id, f"{score:.3f}", trip, f"{seconds:.0f}", f"{peak / 1e9:.1f}"
        yield method, "mean", f"{np.mean(scores):.3f}", "", "", ""


def main() -> None:
    parser = parser_for(__doc__, limit=True)
    add = parser.add_argument
    add("--methods", nargs="+", choices=[*OURS, *PEERS], default=["inspire"])
    add("--images", type=Path, help="a folder of other photographs: NAME.jpg, NAME_vessels.tif")
    add("--seed", type=int, default=0, help="of the deformations")
    add("--threads", type=int, default=2)
    add("--peers-python", default=sys.executable, help="a Python with antspyx and itk-elastix")
    add("--peer-shrink", type=int, choices=(1, 2, 4), default=1, help="subsample their images")
    add("--peer-effort", type=float, default=1.0, help="their share of the paper's iterations")
    options = parser.parse_args()
    folder = options.images or options.data / "retina"
    photographs = sorted(path for path in folder.glob("*") if path.suffix.lower() == ".jpg")
    if not photographs:
        parser.error(f"{folder} holds no .jpg photographs.")
    pairs = [make_pair(path, options.work, options.seed) for path in photographs[: options.limit]]
    header = "Method", "Image", "Jaccard", "Round trip (pixels)", "Seconds", "Peak GB"
    print_table(header, rows(pairs, options))


if __name__ == "__main__":
    exit_with(main)
