"""Draw the README's picture."""

from pathlib import Path

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.datasets import load_cases
from clinmorph.results.report import thumbnail


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("picture", type=Path)
    options = parser.parse_args()
    scan = load_cases("clinical", options.work, options.data)[0].image
    options.picture.write_bytes(thumbnail(clinmorph.register(scan), pixels=320))


if __name__ == "__main__":
    exit_with(main)
