"""summary.csv and index.html. The summary is the one list of the scans that are current."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from clinmorph.cohort.index import write_index
from clinmorph.cohort.outcome import MAIN_VOLUMES, Outcome
from clinmorph.io.cohorts import Case
from clinmorph.io.ownership import Output
from clinmorph.io.tables import write_table
from clinmorph.results.folder import NEIGHBOURS, read_result
from clinmorph.results.lesion_table import ZONES

SUMMARY, INDEX, CHANGES = "summary.csv", "index.html", "changes.csv"
PAGE_FILES = (SUMMARY, INDEX, NEIGHBOURS)
_ZONE_COLUMNS = tuple(f"wmh_{zone}_ml" for zone in ZONES)
_COLUMNS = (
    *(
        "id",
        "subject",
        "session",
        "contrast",
        "status",
        "verdict",
        *MAIN_VOLUMES,
        "wmh_count",
        *_ZONE_COLUMNS,
    ),
    *("lesions_ml", "coverage", "fit", "reasons", "warnings", "not_measured"),
)


def write_summary(
    output: Output, rows: Sequence[tuple[Case, Outcome]], label_names: Mapping[int, str], **study: Any
) -> None:
    """The table keeps the cohort's order; the page puts the worst first. `study` goes to `write_index`.

    Args:
        label_names: of each label that gets a column. A name may be empty.
    """
    volume_columns = _volume_columns(label_names)
    with output.file(SUMMARY) as partial:
        cells = (_row(output, *row, volume_columns) for row in rows)
        write_table(partial, [*_COLUMNS, *volume_columns.values()], cells)
    with output.file(INDEX) as page, output.file(NEIGHBOURS) as neighbours:
        write_index(page, rows, neighbours=neighbours, **study)


def _volume_columns(label_names: Mapping[int, str]) -> dict[int, str]:
    columns: dict[int, str] = {}
    taken = {"", *(column.removesuffix("_ml") for column in _COLUMNS if column.endswith("_ml"))}
    for label in sorted(label_names.keys() - {0}):
        name = re.sub(r"\W+", "_", label_names[label].lower()).strip("_")
        name = f"label_{label}" if name in taken else name
        taken.add(name)
        columns[label] = f"{name}_ml"
    return columns


def _row(output: Output, case: Case, outcome: Outcome, volume_columns: dict[int, str]) -> dict[str, object]:
    row: dict[str, object] = {
        "id": case.id,
        "contrast": outcome.contrast,
        "status": outcome.status,
        "verdict": outcome.verdict,
        "reasons": " ".join(outcome.reasons),
        "warnings": " ".join(outcome.all_warnings),
        "fit": None if outcome.fit is None else round(outcome.fit, 4),
        "lesions_ml": None if outcome.lesions_ml is None else round(outcome.lesions_ml, 4),
    }
    if outcome.status not in ("omitted", "unlisted"):
        row |= {"subject": case.subject, "session": case.session}
    if not outcome.has_result:
        return row
    result = read_result(output.folder / case.folder_name)
    row["coverage"] = round(result["quality"]["coverage"], 3)
    if outcome.is_usable:
        row |= outcome.volumes_ml | {"not_measured": " ".join(dict.fromkeys(result["not_measured"].values()))}
        if (wmh := result["wmh"]) is not None:
            row |= {"wmh_count": wmh["count"]} | {
                f"wmh_{zone}_ml": ml for zone, ml in wmh["zones_ml"].items()
            }
        row |= {column: result["volumes_ml"].get(str(label), 0) for label, column in volume_columns.items()}
    return row
