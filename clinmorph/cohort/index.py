"""A cohort's index.html: a card for each scan, worst first."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from clinmorph.cohort.lesion_maps import LesionMap
from clinmorph.cohort.outcome import WORST_FIRST, Outcome
from clinmorph.io.cohorts import Case
from clinmorph.pictures.pages import write_page

_TEMPLATE = Path(__file__).parent / "templates" / "index.html"


def write_index(
    path: Path,
    rows: Sequence[tuple[Case, Outcome]],
    has_regions: bool = False,
    lesion_maps: Sequence[LesionMap] = (),
) -> None:
    counts = Counter(outcome.status for _, outcome in rows)
    cards = [
        (case.id, quote(os.fsencode(case.folder_name), safe=""), outcome)
        for case, outcome in sorted(rows, key=lambda row: _rank(row[1]))
    ]
    shown = {status: counts[status] for status in WORST_FIRST if counts[status]}
    write_page(
        path,
        _TEMPLATE,
        cards=cards,
        counts=shown,
        scan_count=len(rows) - counts["omitted"] - counts["unlisted"],
        has_regions=has_regions,
        lesion_maps=lesion_maps,
    )


def _rank(outcome: Outcome) -> tuple[int, float]:
    has_fit = outcome.fit is not None and math.isfinite(outcome.fit)
    return WORST_FIRST.index(outcome.status), outcome.fit or 0.0 if has_fit else -math.inf
