"""Memory and time a scan, for 10 scans and for 100: `python -m benchmarks.cohort_scaling`."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.datasets import DEFAULT_DATA
from benchmarks.runners import run_process
from clinmorph.cohort.records import RECORD
from clinmorph.io.tables import write_table


def measure(scans: list[Path], count: int, method: str, threads: int) -> tuple[float, float, float]:
    """The run's seconds, the seconds a scan after the first round of `scans`, and the peak megabytes."""
    with tempfile.TemporaryDirectory() as scratch:
        table, out = Path(scratch, "cohort.csv"), Path(scratch, "out")
        write_table(table, ["id", "image"], ({"id": n, "image": scans[n % len(scans)]} for n in range(count)))
        command = ["register", str(table), "-o", str(out), "--method", method]
        seconds, peak_bytes = run_process([sys.executable, "-m", "clinmorph", *command], threads)
        warm, last = ((out / str(n - 1) / RECORD).stat().st_mtime for n in (len(scans), count))
    return seconds, (last - warm) / (count - len(scans)), peak_bytes / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[10, 100], help="multiples of 5, from 10")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    options = parser.parse_args()
    # The same five scans in turn, so that every cohort has the same mix of sizes.
    scans = sorted((options.data / "ljubljana").resolve().glob("*_FLAIR.nii.gz"))[-5:]
    if len(scans) < 5:
        parser.error(f"{options.data / 'ljubljana'} does not hold five FLAIR scans")
    if any(count < 10 or count % 5 for count in options.counts):
        parser.error("each count is a multiple of 5, from 10")
    print("| Scans | Whole run, s | A scan after the first five, s | Peak memory, MB |\n|---|---|---|---|")
    for count in options.counts:
        seconds, seconds_a_scan, peak_mb = measure(scans, count, options.method, options.threads)
        print(f"| {count} | {seconds:.0f} | {seconds_a_scan:.2f} | {peak_mb:.0f} |", flush=True)


if __name__ == "__main__":
    main()
