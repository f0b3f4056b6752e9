"""Register a cohort: skip what is finished, run the rest, and keep the summary true as it goes."""

import sys
import time
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph.cohort import folder, study
from clinmorph.cohort.cluster import connected, run_on_cluster
from clinmorph.cohort.derivatives import Derivatives
from clinmorph.cohort.job import Job, earlier_outcome
from clinmorph.cohort.outcome import WORKER_DIED, Outcome
from clinmorph.cohort.pairs import check_sessions
from clinmorph.cohort.processes import run_in_processes, visible_gpus
from clinmorph.cohort.progress import shown_progress
from clinmorph.cohort.review import REVIEW, Review
from clinmorph.cohort.settings import check_settings
from clinmorph.cohort.summary import CHANGES, PAGE_FILES, write_summary
from clinmorph.errors import InputError
from clinmorph.io.cohorts import Case, Omission, list_cohorts
from clinmorph.io.ownership import Output
from clinmorph.plan import Plan, choose_method
from clinmorph.results.bids import has_data_set
from clinmorph.results.folder import RECORD
from clinmorph.results.saving import files_read
from clinmorph.runtime.input_warnings import print_warning
from clinmorph.runtime.parallel import available_cores, set_thread_count
from clinmorph.warm_up import warm_up

_SUMMARY_EVERY_S = 60
_MOST_IDS_SHOWN = 10
_UNLISTED = "An earlier run left this result. It is not in this cohort, so no table or map holds it."


def register_cohort(
    sources: Sequence[Path],
    output: Path,
    *,
    choices: Mapping[str, str] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    threads: int | None = None,
    bids: bool = False,
    overwrite: bool = False,
    follow: bool = False,
    **options: Any,
) -> list[Outcome]:
    """The summary's rows. `options` go to `make_plan`; `threads` is for each worker.

    Args:
        choices: cells such as `series`, for each scan whose table does not give its own.
        follow: also compare each subject's consecutive sessions.
    """
    if scheduler is not None and workers > 1:
        raise InputError("Give --workers or --scheduler, not both: a cluster has its own workers.")
    cases, omissions = list_cohorts(sources)
    if follow:
        check_sessions(cases)
    settings, plan = check_settings(**options)
    if scheduler is None:  # a cluster's devices are not this machine's
        choose_method(plan.method, (), None, settings.device)
    root = output.absolute()
    cases = [replace(case, fields={**case.fields, **(choices or {}), **case.choices}) for case in cases]
    jobs = [Job(case, root / case.folder_name, settings, overwrite) for case in cases]
    inputs = [*sources, *files_read(plan, ()), *(p for c in cases for p in (c.image, *c.files.values()))]
    tables = Output(root, "cohort", overwrite)

    # Up to the lock, nothing is written.
    folder.check_root(root, jobs)
    replace(tables, inputs=inputs).check_replacing(
        [*PAGE_FILES, *[CHANGES] * follow, *study.study_files(plan, jobs)]
    )
    earlier = {job.case.id: earlier_outcome(job) for job in jobs}
    review = Review(root, jobs)
    outcomes: dict[str, Outcome] = {}

    def enter(job: Job, outcome: Outcome) -> None:
        outcomes[job.case.id] = review.judged(job, _as_listed(job.case, outcome))

    for job in jobs:
        enter(job, earlier[job.case.id][0] or Outcome("pending"))
    pending = [job for job in jobs if outcomes[job.case.id].status == "pending"]
    folder.check_replacing(pending, plan, inputs)
    # A data set that was once made is kept up to date, or it would hold other scans than the tables.
    derivatives = Derivatives(root, jobs, dict(outcomes), overwrite) if bids or has_data_set(root) else None
    if derivatives:
        derivatives.check(plan)
    others = _other_rows(omissions, folder.unlisted_ids(root, jobs))
    label_names = _label_names(plan)

    def summarise(**of_study: Any) -> None:
        rows = [*((case, outcomes[case.id]) for case in cases), *others]
        write_summary(tables, rows, label_names, other_verdicts=review.unused(outcomes), **of_study)

    def run(jobs: list[Job]) -> Generator[tuple[Job, Outcome], None, None]:
        return run_on_cluster(jobs, client, threads) if client else _run_locally(jobs, workers, threads)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        stack.enter_context(folder.claimed(root, jobs))
        review.remember()
        # Now, so that a killed run leaves nothing that tells of other scans or settings.
        tables.remove(set(tables.names) - {*PAGE_FILES})
        if derivatives:
            derivatives.withdraw_outdated()
        summarise()
        for job in jobs:
            if record := earlier[job.case.id][1]:
                with job.output.file(RECORD) as partial:
                    record.write(partial)
            if changed := outcomes[job.case.id].changed:
                print_warning(f"{job.case.id}: changed by hand, and kept: {', '.join(changed)}.")
        finished = len(jobs) - len(pending)
        print(f"Registering {len(pending)} of {len(jobs)} scans; {finished} are finished.", file=sys.stderr)
        try:
            with closing(run(pending)) as ends, shown_progress(finished, len(jobs)) as report:
                last_summary = time.monotonic()
                for job, outcome in ends:
                    enter(job, outcome)
                    report(job.case, outcomes[job.case.id])
                    if time.monotonic() - last_summary > _SUMMARY_EVERY_S:
                        with suppress(InputError):  # the user saved it meanwhile, which the last one reports
                            summarise()
                        last_summary = time.monotonic()
            results = [(job, outcomes[job.case.id]) for job in jobs if outcomes[job.case.id].is_usable]
            has_regions = study.write_regions(tables, results, plan)
            lesion_maps = study.write_lesion_maps(tables, results, plan)
            changes = _followed(tables, results, run) if follow else []
        except BaseException:
            with suppress(OSError, InputError):
                summarise()
            raise
        summarise(has_regions=has_regions, lesion_maps=lesion_maps, changes=changes)
        if derivatives:
            derivatives.export(job for job, _ in results)
    _warn_of(
        "Verdicts that lapsed, as their results changed", [n for n, one in outcomes.items() if one.lapsed]
    )
    strangers = [row.id for row in review.unused(outcomes) if row.id not in outcomes]
    _warn_of(f"Ids in {REVIEW} that are not in this cohort", strangers)
    return [*outcomes.values(), *(outcome for _, outcome in others)]


def _followed(tables: Output, results: study.Results, run: Any) -> list[dict[str, Any]]:
    from clinmorph.cohort.changes import follow_pairs  # it loads much of SciPy

    rows = follow_pairs(tables, results, run)
    paired = {row[column] for row in rows for column in ("first", "second")}
    alone = [job.case.id for job, _ in results if job.case.id not in paired]
    _warn_of("Scans in no pair, as repeats or as their subject's only session of that contrast", alone)
    return rows


def _as_listed(case: Case, outcome: Outcome) -> Outcome:
    """A scan that nobody asked for by name cannot fail the cohort."""
    is_excused = outcome.status == "failed" and "image" in case.optional
    return replace(outcome, status="omitted") if is_excused else outcome


def _other_rows(omissions: list[Omission], unlisted: list[str]) -> list[tuple[Case, Outcome]]:
    """Rows for what is not registered, which is also said on the screen."""
    for omission in omissions:
        print_warning(omission.message)
    _warn_of("Earlier results that stay in their folders, unlisted in this cohort", unlisted)
    # A subject whose folder was emptied is both, and gets one row.
    reasons = dict.fromkeys(unlisted, (_UNLISTED,))
    rows = [(Case(o.id, o.path), Outcome("omitted", (o.reason,))) for o in omissions if o.id not in reasons]
    causes = {one.id: (one.reason,) for one in omissions}
    return rows + [(Case(n, Path()), Outcome("unlisted", causes.get(n, ()) + reasons[n])) for n in unlisted]


def _warn_of(what: str, ids: list[str]) -> None:
    if ids:
        print_warning(f"{what}: {', '.join(ids[:_MOST_IDS_SHOWN])}" + ", ..." * (len(ids) > _MOST_IDS_SHOWN))


def _label_names(plan: Plan) -> dict[int, str]:
    labels = [] if plan.target.labels is None else np.unique(plan.target.labels).tolist()
    return dict.fromkeys(labels, "") | plan.target.label_names


def _run_locally(
    jobs: list[Job], workers: int, threads: int | None
) -> Generator[tuple[Job, Outcome], None, None]:
    if threads:
        set_thread_count(threads * workers)
    if jobs:  # once, and not in every worker
        warm_up(lambda stage, _: print(f"{stage.capitalize()} ...", file=sys.stderr))
    if workers > 1 and jobs:
        workers = min(workers, len(jobs))
        gpus = visible_gpus() if jobs[0].settings.device == "cuda" else []
        ends = run_in_processes(
            methodcaller("run"), jobs, workers, threads or max(1, available_cores() // workers), gpus
        )
        with closing(ends):
            yield from ((job, outcome or WORKER_DIED) for job, outcome in ends)
        return
    yield from ((job, job.run()) for job in jobs)
