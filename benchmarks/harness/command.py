"""The options and the exit statuses that every benchmark has."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from clinmorph.errors import InputError, RegistrationError
from clinmorph.public_data import data_folder

CHECKOUT = Path(__file__).resolve().parents[2]
_TESTS_DATA = CHECKOUT.parent / "shared" / "data"


def parser_for(
    description: str | None, limit: bool = False, sets: Sequence[str] = ()
) -> argparse.ArgumentParser:
    """With `--data` and `--work`, and with `--limit` and `--sets` if they are asked for."""
    module = getattr(sys.modules["__main__"].__spec__, "name", "benchmarks").removesuffix(".__main__")
    parser = argparse.ArgumentParser(
        f"python -m {module}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    data = _TESTS_DATA if _TESTS_DATA.is_dir() and not os.getenv("CLINMORPH_DATA") else data_folder()
    add = parser.add_argument
    add("--data", type=Path, default=data, help="the folder that `clinmorph data fetch` filled")
    add("--work", type=Path, default=Path("runs/benchmarks"), help="keeps simulated scans and finished work")
    if limit:
        add("--limit", type=int, metavar="N", help="use the first N scans of each set")
    if sets:
        add("--sets", nargs="+", default=sets, help=f"as in benchmarks/README.md; default: {' '.join(sets)}")
    return parser


def exit_with(main: Callable[[], int | None]) -> NoReturn:
    """As clinmorph does: one message, and 2 for bad input or 1 for a failure."""
    try:
        sys.exit(main())
    except (InputError, RegistrationError, subprocess.CalledProcessError) as error:
        print(f"benchmarks: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
