"""INSPIRE's retina experiment: vessel Jaccard after undoing a random deformation, beside elastix and ANTs.

python -m benchmarks.retina --methods inspire elastix ants
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.datasets import DEFAULT_DATA, DEFAULT_WORK
from benchmarks.retina_pairs import RetinaPair, make_pair
from benchmarks.runners import run_process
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


def jaccard(pair: RetinaPair, labels: np.ndarray) -> float:
    truth, found = read_labels(pair.deformed_vessels)[0] > 0, labels > 0
    return float((truth & found).sum() / (truth | found).sum())


def run_ours(method: str, pair: RetinaPair, folder: Path, threads: int) -> tuple[float, float, float, float]:
    """Jaccard, the mean round trip in pixels through the two saved fields, seconds and peak bytes."""
    out = folder / "out"
    files: list[str | Path] = [pair.deformed, "--to", pair.reference, "--labels", pair.vessels, "-o", out]
    command: list[str | Path] = [sys.executable, "-m", "clinmorph", "register", *files, *OURS[method]]
    cost: tuple[float, float] = np.nan, np.nan
    try:
        cost = run_process(command, threads)
    except RegistrationError as error:
        if not out.exists():
            raise
        print(error, file=sys.stderr)  # a result that failed its quality check is scored all the same
    labels, grid = read_labels(out / "labels.nii.gz")
    points = grid.cropped([slice(None, None, 8)] * 2).points_mm()
    returned = read_field(out / "to_atlas.nii.gz")(read_field(out / "to_scan.nii.gz")(points))
    return jaccard(pair, labels), float(np.linalg.norm(returned - points, axis=-1).mean()), *cost


def run_peer(
    peer: str, pair: RetinaPair, folder: Path, options: argparse.Namespace
) -> tuple[float, float, float, float]:
    """The peers start from the same affine step as INSPIRE. Their result is scored at full size."""
    deformed, reference = read_scan(pair.deformed), read_scan(pair.reference)
    start = align_affine(deformed, Target(reference))
    moved = resample(reference.data, reference.grid, deformed.grid, start, fill=255)
    for name, image in (("fixed", deformed.data), ("moving", moved)):
        write_image(folder / f"{name}.nii", *shrink(255 - image, deformed.grid, options.peer_shrink))
    arguments = peer, folder, options.threads, options.peer_shrink, options.peer_effort
    cost = run_process(
        [options.peers_python, "-m", "benchmarks.retina_peers", *map(str, arguments)], options.threads
    )
    mapping: Mapping = read_field(folder / "field.nii").then(start)
    labels = resample_labels(read_labels(pair.vessels)[0], reference.grid, deformed.grid, mapping)
    return jaccard(pair, labels), np.nan, *cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--methods", nargs="+", choices=[*OURS, *PEERS], default=["inspire"])
    parser.add_argument(
        "--images", type=Path, default=DEFAULT_DATA / "retina", help="NAME.jpg, NAME_vessels.tif"
    )
    parser.add_argument("--work", type=Path, default=DEFAULT_WORK, help="where the deformed pairs are kept")
    parser.add_argument("--limit", type=int)
    parser.add_argument("--seed", type=int, default=0, help="of the deformations")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument(
        "--peers-python", default=sys.executable, help="a Python with antspyx and itk-elastix"
    )
    parser.add_argument(
        "--peer-shrink", type=int, choices=(1, 2, 4), default=1, help="subsample their images"
    )
    parser.add_argument(
        "--peer-effort", type=float, default=1.0, help="their share of the paper's iterations"
    )
    options = parser.parse_args()
    photographs = sorted(path for path in options.images.glob("*") if path.suffix.lower() == ".jpg")
    if not photographs:
        parser.error(f"{options.images} holds no .jpg photographs.")

    pairs = [make_pair(path, options.work, options.seed) for path in photographs[: options.limit]]
    print("| Method | Image | Jaccard | Round trip (pixels) | Seconds | Peak GB |\n|---|---|---|---|---|---|")
    for pair in pairs:
        print(f"| none | {pair.id} | {jaccard(pair, read_labels(pair.vessels)[0]):.3f} | | | |")
    for method in options.methods:
        scores = []
        for pair in pairs:
            with tempfile.TemporaryDirectory() as scratch:
                if method in OURS:
                    score, round_trip, seconds, peak = run_ours(method, pair, Path(scratch), options.threads)
                else:
                    score, round_trip, seconds, peak = run_peer(method, pair, Path(scratch), options)
            scores.append(score)
            trip = "" if np.isnan(round_trip) else f"{round_trip:.2f}"
            print(
                f"| {method} | {pair.id} | {score:.3f} | {trip} | {seconds:.0f} | {peak / 1e9:.1f} |",
                flush=True,
            )
        print(f"| {method} | mean | {np.mean(scores):.3f} | | | |", flush=True)


if __name__ == "__main__":
    main()
