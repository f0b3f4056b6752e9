"""Register a cohort: skip what is finished, run the rest, and keep the summary true as it goes."""

import sys
import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from clinmorph.cohort import study
from clinmorph.cohort.cluster import connected, run_on_cluster
from clinmorph.cohort.folder import check_outputs, claimed
from clinmorph.cohort.job import Job, earlier_outcome, run_job
from clinmorph.cohort.outcome import WORKER_DIED, Outcome
from clinmorph.cohort.processes import run_in_processes, visible_gpus
from clinmorph.cohort.progress import shown_progress
from clinmorph.cohort.settings import check_settings, load_once
from clinmorph.cohort.summary import write_summary
from clinmorph.errors import InputError
from clinmorph.io.cohorts import Case, list_cohorts
from clinmorph.plan import choose_method
from clinmorph.runtime.input_warnings import print_warning
from clinmorph.runtime.parallel import available_cores, set_thread_count

_SUMMARY_EVERY_S = 60


def register_cohort(
    sources: Sequence[Path],
    output: Path,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    threads: int | None = None,
    bids: bool = False,
    **arguments: Any,
) -> list[Outcome]:
    """The summary's rows. `arguments` go to `clinmorph.register`; `threads` is for each worker."""
    if scheduler is not None and workers > 1:
        raise InputError("Give --workers or --scheduler, not both: a cluster has its own workers.")
    cases, omissions = list_cohorts(sources)
    settings = check_settings(**arguments)
    if scheduler is None:  # a cluster's devices are not this machine's
        choose_method(settings.arguments["method"], None, None, settings.arguments["device"])
    output = output.absolute()
    jobs = [Job(case, output / case.folder_name, settings) for case in cases]
    check_outputs(output, jobs, sources)
    bids_names = study.bids_names(output, jobs) if bids else None
    atlas = load_once(settings)
    outcomes: dict[str, Outcome] = {}
    left_out = [(Case(one.id, one.path), Outcome("omitted", (one.reason,))) for one in omissions]

    def summarise(**of_study: Any) -> None:
        rows = [(case, outcomes[case.id]) for case in cases]
        write_summary(output, [*rows, *left_out], atlas.label_names if atlas else {}, **of_study)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        stack.enter_context(claimed(output, jobs))
        outcomes |= {j.case.id: _as_listed(j.case, earlier_outcome(j) or Outcome("pending")) for j in jobs}
        pending = [job for job in jobs if outcomes[job.case.id].status == "pending"]
        study.remove_study(output)
        summarise()  # now, so that a killed run leaves no summary that tells of other settings
        for omission in omissions:
            print_warning(omission.message)
        finished = len(jobs) - len(pending)
        print(f"Registering {len(pending)} of {len(jobs)} scans; {finished} are finished.", file=sys.stderr)
        ends = run_on_cluster(pending, client, threads) if client else _run_locally(pending, workers, threads)
        try:
            with closing(ends), shown_progress(finished, len(jobs)) as report:
                last_summary = time.monotonic()
                for job, outcome in ends:
                    outcomes[job.case.id] = _as_listed(job.case, outcome)
                    report(job.case, outcomes[job.case.id])
                    if time.monotonic() - last_summary > _SUMMARY_EVERY_S:
                        summarise()
                        last_summary = time.monotonic()
            results = [(job, outcomes[job.case.id]) for job in jobs if outcomes[job.case.id].is_usable]
            has_regions = study.write_regions(output, results)
            lesion_maps = study.write_lesion_maps(output, results, atlas)
        except BaseException:
            with suppress(OSError):
                summarise()
            raise
        summarise(has_regions=has_regions, lesion_maps=lesion_maps)
        if bids_names is not None:
            study.write_bids(output, results, bids_names)
    return [*outcomes.values(), *(outcome for _, outcome in left_out)]


def _as_listed(case: Case, outcome: Outcome) -> Outcome:
    """A scan that nobody asked for by name cannot fail the cohort."""
    is_excused = outcome.status == "failed" and "image" in case.optional
    return replace(outcome, status="omitted") if is_excused else outcome


def _run_locally(
    jobs: list[Job], workers: int, threads: int | None
) -> Generator[tuple[Job, Outcome], None, None]:
    if workers > 1 and jobs:
        workers = min(workers, len(jobs))
        gpus = visible_gpus() if jobs[0].settings.arguments["device"] == "cuda" else []
        ends = run_in_processes(run_job, jobs, workers, threads or max(1, available_cores() // workers), gpus)
        with closing(ends):
            yield from ((job, outcome or WORKER_DIED) for job, outcome in ends)
        return
    if threads:
        set_thread_count(threads)
    yield from ((job, run_job(job)) for job in jobs)
