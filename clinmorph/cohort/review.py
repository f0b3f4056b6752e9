"""review.csv: a person's verdicts on a cohort's results. It is the user's file, and is only read."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from clinmorph.cohort.job import Job
from clinmorph.cohort.outcome import Outcome
from clinmorph.cohort.records import content_digest, digest
from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.ownership import LISTS
from clinmorph.io.tables import is_filled, read_table
from clinmorph.results.folder import is_result

REVIEW = "review.csv"
_FIRST_SEEN = Path(LISTS, "verdicts.json")
_VERDICTS = {"accept": "accept", "accepted": "accept", "reject": "reject", "rejected": "reject"}


@dataclass(frozen=True)
class Row:
    """`result` is the `result_code` of what was judged."""

    id: str
    verdict: str
    note: str
    result: str

    @property
    def key(self) -> str:
        return digest([self.id, self.verdict, self.note])


def result_code(folder: Path) -> str:
    """Of the maps that are judged, so that it outlasts a copy, or a new run that only adds a space."""
    fitted = "labels" if (folder / "labels.nii.gz").exists() else "atlas_in_scan"
    files = (folder / f"{name}.nii.gz" for name in (fitted, "segmentation", "wmh", "lesions_in_atlas"))
    # After a letter, no spreadsheet takes it for a number.
    return "r" + digest([folder.name, content_digest(files)])[:12]


class Review:
    """The verdicts beside the results in `root`.

    A row that was typed, with no code, is about the result that was there when a run first read it.
    """

    def __init__(self, root: Path, jobs: Sequence[Job]) -> None:
        self._memory, self._first_seen = root / _FIRST_SEEN, {}
        folders, remembered = {job.case.id: job.folder for job in jobs}, {}
        with suppress(OSError, ValueError):
            remembered = json.loads(self._memory.read_bytes())
        self.rows = _read_rows(root / REVIEW) if (root / REVIEW).exists() else []
        for place, row in enumerate(self.rows):
            if not row.result and row.id in folders and is_result(folders[row.id]):
                self._first_seen[row.key] = remembered.get(row.key) or result_code(folders[row.id])
                self.rows[place] = replace(row, result=self._first_seen[row.key])
        # A spreadsheet turns the id 007 into 7, so a row is found by its code first.
        self._by_code: dict[str, Row] = {}
        for row in self.rows:
            if self._by_code.setdefault(row.result or row.id, row).verdict != row.verdict:
                raise InputError(f"{root / REVIEW} gives {row.id} two verdicts. Delete one of its rows.")
        self._by_id = {row.id: row for row in self.rows}

    def remember(self) -> None:
        if self._first_seen or self._memory.exists():
            with whole_file(self._memory) as partial:
                partial.write_text(json.dumps(self._first_seen))

    def judged(self, job: Job, outcome: Outcome) -> Outcome:
        if not outcome.has_result:
            return outcome
        code, earlier = result_code(job.folder), self._by_id.get(job.case.id)
        if row := self._by_code.get(code) or self._by_code.get(job.case.id):
            return replace(outcome, code=code, verdict=row.verdict, note=row.note)
        return replace(outcome, code=code, lapsed=earlier.verdict if earlier else "")

    def unused(self, outcomes: dict[str, Outcome]) -> list[Row]:
        """The rows of scans that have no result now. The page saves them again, so that none is lost."""
        judged = {key for name, one in outcomes.items() if one.has_result for key in (name, one.code)}
        return [row for row in self.rows if not {row.id, row.result} & judged]


def _read_rows(path: Path) -> list[Row]:
    table, rows = read_table(path, ["id", "verdict"]), []
    for line, cells in zip(table.lines, table.rows, strict=True):
        word, note, code = (
            cells[n] if is_filled(cells.get(n, "")) else "" for n in ("verdict", "note", "result")
        )
        if word and word.lower() not in _VERDICTS:
            raise InputError(
                f"{path}, line {line}: the verdict is {word!r}. Write accept or reject, or nothing."
            )
        if word or note:
            rows.append(Row(cells["id"], _VERDICTS.get(word.lower(), ""), note, code))
    return rows
