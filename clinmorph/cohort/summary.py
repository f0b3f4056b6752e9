"""summary.csv and index.html."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from clinmorph.cohort.index import write_index
from clinmorph.cohort.outcome import Outcome
from clinmorph.io.cohorts import Case
from clinmorph.io.tables import write_table

SUMMARY, INDEX = "summary.csv", "index.html"


def write_summary(
    output: Path, rows: Sequence[tuple[Case, Outcome]], label_names: Mapping[int, str], **study: Any
) -> None:
    """The table keeps the cohort's order; the page puts the worst first. `study` goes to `write_index`."""
    label_ids = sorted({*label_names, *(label for _, outcome in rows for label in outcome.label_ids)} - {0})
    volume_columns = _volume_columns(label_ids, label_names)
    columns = ["id", "status", "reasons", "warnings", "fit", "lesions_ml", *volume_columns.values()]
    columns += ["brain_ml", "intracranial_ml"] if label_names else []
    write_table(output / SUMMARY, columns, (_row(case, outcome, volume_columns) for case, outcome in rows))
    write_index(output / INDEX, rows, **study)


def _volume_columns(label_ids: list[int], label_names: Mapping[int, str]) -> dict[int, str]:
    columns: dict[int, str] = {}
    taken = {"", "lesions", "brain", "intracranial"}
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
    if outcome.is_usable:
        row |= {"brain_ml": outcome.brain_ml, "intracranial_ml": outcome.intracranial_ml}
        volumes_ml = {
            i: None if math.isnan(ml) else ml
            for i, ml in zip(outcome.label_ids, outcome.volumes_ml, strict=True)
        }
        row |= {column: volumes_ml.get(label, 0) for label, column in volume_columns.items()}
    return row
