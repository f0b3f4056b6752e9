"""How a benchmark writes what it printed into its own block of RESULTS.md."""

import io
import os
import platform
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from clinmorph import __version__
from clinmorph.runtime.parallel import available_cores
from clinmorph.zoo.catalogue import METADATA, SHIPPED_FOLDER, read_json

RESULTS = Path(__file__).resolve().parents[1] / "RESULTS.md"


class Transcript(io.StringIO):
    """Keeps what is printed, and shows it too."""

    def __init__(self) -> None:
        super().__init__()
        self._screen = sys.stdout

    def write(self, text: str) -> int:
        print(text, end="", file=self._screen, flush=True)
        return super().write(text)


def publish(name: str, command: Sequence[str], printed: str) -> None:
    """Replace the block of that name, or add one at the page's end. The text about it is left alone."""
    weights = ", ".join(
        f"{bundle} bundle {read_json(SHIPPED_FOLDER / bundle / METADATA)['version']}"
        for bundle in ("tissue", "wmh")
    )
    start, end = f"<!-- {name} -->", "<!-- end -->"
    block = (
        f"{start}\n```sh\n{shlex.join(command)}\n```\n\n{printed.strip()}\n\n"
        f"*clinmorph {__version__}, {weights}; {available_cores()} cores of {_processor()}.*\n{end}"
    )
    page = RESULTS.read_text(encoding="utf-8")
    page, replaced = re.subn(f"{re.escape(start)}.*?{end}", lambda _: block, page, flags=re.S)
    RESULTS.write_text(page if replaced else f"{page}\n{block}\n", encoding="utf-8")
    print(f"{'Replaced' if replaced else 'Added'} {start} in {os.path.relpath(RESULTS)}.", file=sys.stderr)


def _processor() -> str:
    """On Linux, `platform` gives only the architecture."""
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.+)", details.read_text())
    return named[1] if named else platform.processor() or platform.machine()
