"""Compare a cohort's pairs, skipping those that are finished, and write changes.csv."""

import os
import sys
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

from clinmorph.atlas import Atlas
from clinmorph.change.comparison import compare
from clinmorph.change.saving import CHANGE, FIGURES, FILES, KIND, REPORT, read_change, write_change
from clinmorph.change.timepoint import Timepoint
from clinmorph.cohort import records
from clinmorph.cohort.job import Job, attempted
from clinmorph.cohort.outcome import Outcome
from clinmorph.cohort.pairs import consecutive
from clinmorph.cohort.progress import shown_progress
from clinmorph.cohort.settings import plan_of
from clinmorph.cohort.study import Results
from clinmorph.cohort.summary import CHANGES
from clinmorph.io.ownership import Output
from clinmorph.io.tables import write_table
from clinmorph.results.folder import RECORD
from clinmorph.results.saved import SavedResult
from clinmorph.visit import read_visit

_COLUMNS = (
    *("subject", "contrast", "first_session", "second_session", "first", "second"),
    *("status", *FIGURES, "reasons"),
)


@dataclass(frozen=True, kw_only=True)
class PairJob(Job):
    """It has the second scan's `case`, and a folder within that scan's."""

    visits: tuple[Job, Job]
    doubts: tuple[str, ...]
    record: records.Record

    @property
    def output(self) -> Output:
        return Output(self.folder, KIND, self.overwrite)

    @property
    def is_finished(self) -> bool:
        names = {CHANGE, *self.output.names}
        return records.read_record(self.folder) == self.record and all(
            (self.folder / n).exists() for n in names
        )

    def run(self) -> Outcome:
        return attempted(self._compare, *self.visits)

    def outcome(self) -> Outcome:
        quality = read_change(self.folder)["quality"]
        return Outcome(quality["status"], tuple(quality["reasons"]), has_result=True)

    def _compare(self) -> Outcome:
        atlas, (first, second) = plan_of(self.settings).target, self.visits
        assert isinstance(atlas, Atlas)
        scans = (
            read_visit(replace(job.inputs, sequences={}, lesions=None), atlas).scan for job in self.visits
        )
        visits = [Timepoint.of(SavedResult(job.folder), next(scans), atlas) for job in self.visits]
        change = compare(visits[0], visits[1], self.doubts)
        title = f"{second.case.subject}, from {first.case.session} to {second.case.session}"
        with self.output.replacing(marker=CHANGE) as partial:
            write_change(change, partial, title, (f"../../{_link(first)}/{REPORT}", f"../{REPORT}"))
            self.record.write(partial / RECORD)
        return self.outcome()


def follow_pairs(
    tables: Output, results: Results, run: Callable[[list[Job]], Generator[tuple[Job, Outcome], None, None]]
) -> list[dict[str, Any]]:
    """The rows of changes.csv, each with the `link` to its report. `run` shares jobs among the workers."""
    known = {job.case.id: outcome for job, outcome in results}
    jobs = [_job(first, second, doubts, known) for first, second, doubts in consecutive(results)]
    outcomes = {job.case.id: job.outcome() for job in jobs if job.is_finished}
    pending: list[Job] = [job for job in jobs if job.case.id not in outcomes]
    for job in pending:
        job.output.check_replacing([*FILES, RECORD])
    for job in pending:  # if it fails now, nothing may tell of the scans that it had before
        job.output.remove()
    print(f"Comparing {len(pending)} of {len(jobs)} pairs; {len(outcomes)} are finished.", file=sys.stderr)
    with closing(run(pending)) as ends, shown_progress(len(outcomes), len(jobs)) as report:
        for job, outcome in ends:
            outcomes[job.case.id] = outcome
            report(job.case, outcome)
    rows = [_row(job, outcomes[job.case.id], known[job.case.id].contrast) for job in jobs]
    with tables.file(CHANGES) as partial:
        write_table(partial, _COLUMNS, rows)
    return rows


def _job(first: Job, second: Job, doubts: tuple[str, ...], known: dict[str, Outcome]) -> PairJob:
    own = [records.read_record(job.folder) for job in (first, second)]
    named = [(job.case.subject, job.case.session, known[job.case.id].code) for job in (first, second)]
    settings = records.digest([[one and one.settings for one in own], named, doubts])
    record = records.Record(settings, "", records.digest([one and one.input_content for one in own]))
    place = second.case, second.folder / KIND, second.settings, second.overwrite
    return PairJob(*place, visits=(first, second), doubts=doubts, record=record)


def _row(job: PairJob, outcome: Outcome, contrast: str | None) -> dict[str, Any]:
    first, second = (one.case for one in job.visits)
    stored = read_change(job.folder) if outcome.has_result else {}
    cells = second.subject, contrast, first.session, second.session, first.id, second.id, outcome.status
    row = dict(zip(_COLUMNS, [*cells, *map(stored.get, FIGURES), " ".join(outcome.reasons)], strict=True))
    return row | {"link": f"{_link(job.visits[1])}/{KIND}/{REPORT}" if stored else ""}


def _link(job: Job) -> str:
    return quote(os.fsencode(job.case.folder_name), safe="")
