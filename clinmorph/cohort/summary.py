"""summary.csv and index.html."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from clinmorph.cohort.index import write_index
from clinmorph.cohort.outcome import Outcome
from clinmorph.io.cohorts import Case
from clinmorph.io.tables import write_table

SUMMARY, INDEX = "summary.csv", "index.html"


def write_summary(output: Path, rows: Sequence[tuple[Case, Outcome]], label_names: Mapping[int, str]) -> None:
    """The table keeps the cohort's order; the page puts the worst first."""
    label_ids = sorted({*label_names, *(label for _, outcome in rows for label in outcome.label_ids)} - {0})
    volume_columns = _volume_columns(label_ids, label_names)
    columns = ["id", "status", "reasons", "warnings", "fit", "lesions_ml", *volume_columns.values()]
    write_table(output / SUMMARY, columns, (_row(case, outcome, volume_columns) for case, outcome in rows))
    write_index(output / INDEX, rows)


def _volume_columns(label_ids: list[int], label_names: Mapping[int, str]) -> dict[int, str]:
    columns: dict[int, str] = {}
    taken = {"", "lesions"}
    for label in label_ids:
        name = re.sub(r"\W+", "_", label_names.get(label, "").lower()).strip("_")
        name = f"label_{label}" if name in taken else name
        taken.add(name)
        columns[label] = f"{name}_ml"
    return columns


def _row(case: Case, outcome: Outcome, volume_columns: dict[int, str]) -> dict[str, object]:
    row: dict[str, object] = {
        "id": case.id,
        "status": outcome.status,
        "reasons": " ".join(outcome.reasons),
        "warnings": " ".join(outcome.warnings),
        "fit": None if outcome.fit is None else round(outcome.fit, 4),
        "lesions_ml": None if outcome.lesions_ml is None else round(outcome.lesions_ml, 4),
    }
    # A failed registration's volumes mean nothing, and would slip into a group's mean.
    if outcome.has_result and outcome.status not in ("failed", "omitted"):
        volumes_ml = dict(zip(outcome.label_ids, outcome.volumes_ml, strict=True))
        row |= {column: volumes_ml.get(label, 0) for label, column in volume_columns.items()}
    return row
