"""Run jobs on a Dask cluster whose workers see the same files under the same paths."""

import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from clinmorph.cohort.job import Job
from clinmorph.cohort.outcome import WORKER_DIED, Outcome
from clinmorph.cohort.processes import ATTEMPTS
from clinmorph.errors import InputError, RegistrationError
from clinmorph.runtime.parallel import set_thread_count

_LOOK_FOR_WORKERS_EVERY_S = 1.0
_FETCH_TIMEOUT_S = 10.0
_LONGEST_PAUSE_S = 30.0
_one_scan_at_a_time = threading.Lock()  # two runs may share a cluster


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`. Dask's `distributed.comm.timeouts.connect` limits the wait."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask. In clinmorph's checkout, run: pip install '.[cluster]'"
        ) from error
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


def run_on_cluster(
    jobs: Sequence[Job], client: Any, threads: int | None
) -> Generator[tuple[Job, Outcome], None, None]:
    """Yield each job with its outcome as it ends. A dead worker's job goes to another.

    Each worker is given one job at a time, and only while it is not paused for memory. Left to Dask, a death
    is blamed on every job that the worker held, and one bad scan is tried until it has killed four workers.
    """
    waiting, deaths, ended = deque(jobs), Counter[str](), threading.Event()
    running: dict[str, tuple[Job, Any]] = {}
    if jobs and not _workers(client)[0]:
        warnings.warn("The scheduler has no workers yet. Waiting for one.", stacklevel=2)
    last_able_s = time.monotonic()
    while waiting or running:
        ended.clear()
        (workers, able), outcomes = _workers(client), []
        for address, (job, future) in list(running.items()):
            outcome, is_alive = _outcome(future), address in workers
            if outcome is None and is_alive and (address in able or _has_begun(client, future)):
                continue
            del running[address]
            future.release()
            deaths[job.case.id] += outcome is None and not is_alive
            if outcome is None and deaths[job.case.id] < ATTEMPTS:
                waiting.append(job)
            else:
                outcomes.append((job, outcome or WORKER_DIED))
        for address in able:
            if waiting and address not in running:
                job = waiting.popleft()
                future = client.submit(register_scan, job, threads, workers=[address], pure=False)
                future.add_done_callback(lambda _: ended.set())
                running[address] = job, future
        yield from outcomes
        if running or not waiting or not workers:
            last_able_s = time.monotonic()
        elif time.monotonic() - last_able_s > _LONGEST_PAUSE_S:
            raise _stopped(MemoryError("every worker is paused, and needs a higher memory limit"))
        if waiting or running:
            ended.wait(_LOOK_FOR_WORKERS_EVERY_S)


def _workers(client: Any) -> tuple[list[str], list[str]]:
    """All that are alive, and those that take work."""
    try:
        return list(client.nthreads()), list(client.sync(client.scheduler.ncores_running))
    except Exception as error:
        raise _stopped(error) from error


def _has_begun(client: Any, future: Any) -> bool:
    """A paused worker ends the job that it has begun, but begins none."""
    try:
        return bool(client.call_stack([future])) or future.done()
    except (OSError, KeyError):  # the worker is dying, or the scheduler has yet to hear of the job
        return True


def _outcome(future: Any) -> Outcome | None:
    """None while the job runs, or if its result was lost with its worker."""
    from distributed import KilledWorker

    try:
        return future.result(timeout=_FETCH_TIMEOUT_S) if future.done() else None
    except TimeoutError:
        return None
    except KilledWorker:  # the scheduler's own limit was reached first
        return WORKER_DIED
    except (InputError, OSError):
        raise
    except Exception as error:
        raise _stopped(error) from error


def _stopped(error: Exception) -> RegistrationError:
    return RegistrationError(
        f"The cluster stopped the run ({type(error).__name__}: {error}). "
        "Run the same command again to resume."
    )


def register_scan(job: Job, threads: int | None) -> Outcome:
    """A worker's threads all work on one scan, which takes less memory than a scan each."""
    from distributed import get_worker

    if not job.folder.parent.is_dir():
        raise InputError(f"A worker cannot see {job.folder.parent}. Workers need a shared file system.")
    with _one_scan_at_a_time:
        set_thread_count(threads or get_worker().state.nthreads)
        return job.run()
