"""Draw the README's picture: `python -m benchmarks.overlay docs/images/overlay.jpg`."""

import argparse
from pathlib import Path

import clinmorph
from benchmarks.datasets import DEFAULT_DATA, load_cases
from clinmorph.results.report import thumbnail


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.overlay", description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--data", type=Path, default=DEFAULT_DATA)
    options = parser.parse_args()
    scan = load_cases("clinical", data=options.data)[0].image
    options.picture.write_bytes(thumbnail(clinmorph.register(scan), pixels=320))


if __name__ == "__main__":
    main()
