"""Fill an HTML template. Every value is escaped, so a user's text stays text."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from clinmorph._version import __version__
from clinmorph.io.atomic import whole_file


def write_page(path: str | os.PathLike[str], template: str, **values: Any) -> None:
    page = _environment().get_template(template).render(version=__version__, **values)
    with whole_file(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


@cache
def _environment() -> Environment:
    return Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
