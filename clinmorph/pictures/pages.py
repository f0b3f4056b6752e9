"""Fill an HTML template. Every value is escaped, so a user's text stays text."""

import os
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from clinmorph._version import __version__
from clinmorph.io.atomic import whole_file


def write_page(path: str | os.PathLike[str], template: Path, **values: Any) -> None:
    """`template` lies in its own package, and may extend `base.html`."""
    page = _environment(template.parent).get_template(template.name).render(version=__version__, **values)
    with whole_file(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


@cache
def _environment(folder: Path) -> Environment:
    return Environment(
        loader=FileSystemLoader([folder, Path(__file__).parent / "templates"]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
