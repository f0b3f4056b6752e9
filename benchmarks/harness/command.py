"""The options and the exit statuses that every benchmark has."""

import argparse
import itertools
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import NoReturn

from benchmarks.harness.publishing import Transcript, publish
from clinmorph.errors import InputError, RegistrationError
from clinmorph.public_data import data_folder

CHECKOUT = Path(__file__).resolve().parents[2]
_TESTS_DATA = CHECKOUT.parent / "shared" / "data"


def parser_for(
    description: str | None, limit: bool = False, sets: Sequence[str] = ()
) -> argparse.ArgumentParser:
    """With the common options, and with `--limit` and `--sets` if they are asked for."""
    parser = argparse.ArgumentParser(
        f"python -m {_module()}",
        parents=[_common_options()],
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    if limit:
        add("--limit", type=int, metavar="N", help="use the first N scans of each set")
    if sets:
        add("--sets", nargs="+", default=sets, help=f"as in benchmarks/README.md; default: {' '.join(sets)}")
    return parser


def exit_with(main: Callable[[], int | None]) -> NoReturn:
    """As clinmorph does: one message, and 2 for bad input or 1 for a failure."""
    try:
        sys.exit(_run_and_publish(main))
    except (InputError, RegistrationError, subprocess.CalledProcessError) as error:
        print(f"benchmarks: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _run_and_publish(main: Callable[[], int | None]) -> int | None:
    """A block is named after the module and the words before its first option, such as `papers losses`."""
    parser = _common_options()
    parser.add_argument("--peers-python")  # a path of this machine, as --data and --work are
    options, words = parser.parse_known_args()
    if not (options.publish or options.publish_as):
        return main()
    with redirect_stdout(Transcript()) as printed:
        status = main()
    parts = itertools.takewhile(lambda word: not word.startswith("-"), words)
    name = options.publish_as or " ".join([_module().removeprefix("benchmarks."), *parts])
    again = ["--publish-as", name] if options.publish_as else ["--publish"]
    publish(name, ["python", "-m", _module(), *words, *again], printed.getvalue())
    return status


def _common_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    data = _TESTS_DATA if _TESTS_DATA.is_dir() and not os.getenv("CLINMORPH_DATA") else data_folder()
    add = parser.add_argument
    add("--data", type=Path, default=data, help="the folder that `clinmorph data fetch` filled")
    add("--work", type=Path, default=Path("runs/benchmarks"), help="keeps simulated scans and finished work")
    add("--publish", action="store_true", help="write what is printed into its block of RESULTS.md")
    add("--publish-as", metavar="BLOCK", help="the same, into another block: for a run with other options")
    return parser


def _module() -> str:
    return getattr(sys.modules["__main__"].__spec__, "name", "benchmarks").removesuffix(".__main__")
