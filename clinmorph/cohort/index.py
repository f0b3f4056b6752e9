"""A cohort's index.html, on which its results are reviewed, worst first."""

import json
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any
from urllib.parse import quote

from clinmorph.cohort.lesion_maps import LesionMap
from clinmorph.cohort.outcome import WORST_FIRST, Outcome
from clinmorph.cohort.ranking import VOLUMES, plots_of, worst_first
from clinmorph.cohort.review import Row
from clinmorph.io.cohorts import Case
from clinmorph.pictures.pages import write_page

_TEMPLATE = Path(__file__).parent / "templates" / "index.html"


def write_index(
    path: Path,
    rows: Sequence[tuple[Case, Outcome]],
    has_regions: bool = False,
    lesion_maps: Sequence[LesionMap] = (),
    other_verdicts: Sequence[Row] = (),
    neighbours: Path | None = None,
    changes: Sequence[dict[str, Any]] = (),
) -> None:
    """`neighbours` gets the script that tells each report the page's order."""
    outcomes = {case.id: outcome for case, outcome in rows if outcome.has_result}
    folders = {case.id: quote(os.fsencode(case.folder_name), safe="") for case, _ in rows}
    plots, outliers = plots_of(outcomes), defaultdict(list)
    for plot in plots:
        for dot in (dot for dots in plot.rows.values() for dot in dots if dot.is_outlier):
            outliers[dot.id].append(plot.name)
    ranked = worst_first(outcomes, outliers)
    # An id may have two rows without a result. Those go first within their status.
    cards = [(case.id, outcome) for case, outcome in rows if not outcome.has_result]
    cards = sorted(
        cards + [(n, outcomes[n]) for n in ranked], key=lambda card: WORST_FIRST.index(card[1].status)
    )
    counts = Counter(outcome.status for _, outcome in rows)
    write_page(
        path,
        _TEMPLATE,
        cards=cards,
        folders=folders,
        counts={status: counts[status] for status in WORST_FIRST if counts[status]},
        scan_count=len(rows) - counts["omitted"] - counts["unlisted"],
        has_regions=has_regions,
        lesion_maps=lesion_maps,
        changes=sorted(changes, key=lambda row: WORST_FIRST.index(row["status"])),
        plots=plots,
        outliers=dict(outliers),
        volume_names={key: name for key, (name, _) in VOLUMES.items()},
        other_verdicts=[astuple(row) for row in other_verdicts],
    )
    if neighbours:
        neighbours.write_text(f"window.scans = {json.dumps([[n, folders[n]] for n in ranked])};\n")
