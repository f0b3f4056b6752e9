"""Memory and time a scan, for 10 scans and for 100."""

import tempfile
from pathlib import Path

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.runners import run_cohort
from benchmarks.harness.tables import Cells, print_table


def measure(scans: list[Path], count: int, method: str, threads: int) -> Cells:
    with tempfile.TemporaryDirectory() as scratch:
        images = scans * (count // len(scans))
        ends_s, seconds, peak_bytes = run_cohort(images, Path(scratch, "out"), threads, "--method", method)
    seconds_a_scan = (ends_s[-1] - ends_s[len(scans) - 1]) / (count - len(scans))
    return count, f"{seconds:.0f}", f"{seconds_a_scan:.2f}", f"{peak_bytes / 1e6:.0f}"


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[10, 100], help="multiples of 5, from 10")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    # The same five scans in turn, so that every cohort has the same mix of sizes.
    scans = sorted((options.data / "ljubljana").resolve().glob("*_FLAIR.nii.gz"))[-5:]
    if len(scans) < 5:
        parser.error(f"{options.data / 'ljubljana'} does not hold five FLAIR scans")
    if any(count < 10 or count % 5 for count in options.counts):
        parser.error("each count is a multiple of 5, from 10")
    header = "Scans", "Whole run, s", "A scan after the first five, s", "Peak memory, MB"
    print_table(header, (measure(scans, count, options.method, options.threads) for count in options.counts))


if __name__ == "__main__":
    exit_with(main)
