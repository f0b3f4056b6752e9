"""A comparison's files, and its change.json."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from clinmorph._version import __version__
from clinmorph.change.comparison import Change
from clinmorph.change.report import write_report
from clinmorph.errors import InputError
from clinmorph.io import write_image

FORMAT_VERSION = 1
KIND = "change"
FILES = CHANGE, REPORT, _DIFFERENCE, _NEW_WMH = (
    "change.json",
    "report.html",
    "difference.nii.gz",
    "new_wmh.nii.gz",
)
FIGURES = "brain_percent", "ventricles_percent", "new_wmh_count", "new_wmh_ml", "uncertain_wmh_count"
_DIFFERENCE_STEP = 1 / 512


def write_change(change: Change, folder: Path, title: str, links: tuple[str, str]) -> None:
    """Into an empty folder. `links` lead from it to the visits' own reports."""
    scan = change.visits[1].scan
    write_image(folder / _DIFFERENCE, change.difference, scan.grid, scan.header, _DIFFERENCE_STEP)
    if change.new_wmh is not None:
        write_image(folder / _NEW_WMH, change.new_wmh, scan.grid, scan.header)
    write_report(change, folder / REPORT, title, links)
    content = {
        "format_version": FORMAT_VERSION,
        **{name: getattr(change, name) for name in FIGURES},
        "quality": asdict(change.quality),
        "not_measured": change.not_measured,
        "new_lesions": None if change.new_lesions is None else [*map(asdict, change.new_lesions)],
        "versions": {"clinmorph": __version__},
    }
    (folder / CHANGE).write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_change(folder: Path) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads((folder / CHANGE).read_bytes())
        if content["format_version"] <= FORMAT_VERSION:
            return content
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} is no finished follow-up: it has no readable {CHANGE}.") from error
    raise InputError(
        f"{folder} has follow-up format {content['format_version']}: it needs a newer clinmorph."
    )
