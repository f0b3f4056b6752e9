"""Run jobs on a Dask cluster whose workers see the same files under the same paths."""

import threading
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from clinmorph.cohort.job import Job, run_job
from clinmorph.cohort.outcome import WORKER_DIED, Outcome
from clinmorph.errors import InputError, RegistrationError
from clinmorph.runtime.parallel import set_thread_count

_one_scan_at_a_time = threading.Lock()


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
    """Yield each job with its outcome as it ends. Dask gives a dead worker's jobs to the others."""
    from distributed import KilledWorker, as_completed

    if jobs and not client.nthreads():
        warnings.warn("The scheduler has no workers yet. Waiting for one.", stacklevel=2)
    waiting = dict(zip(client.map(register_scan, jobs, threads=threads, pure=False), jobs, strict=True))
    for future in as_completed(waiting, loop=client.loop):
        job = waiting.pop(future)
        try:
            outcome = future.result()
        except KilledWorker:
            outcome = WORKER_DIED
        except (InputError, OSError):
            raise
        except Exception as error:
            raise RegistrationError(
                f"The cluster stopped the run ({type(error).__name__}: {error}). "
                "Run the same command again to resume."
            ) from error
        future.release()  # or Dask would compute it again when the worker that holds it dies
        yield job, outcome


def register_scan(job: Job, threads: int | None) -> Outcome:
    """A worker's threads all work on one scan, which takes less memory than a scan each."""
    from distributed import get_worker

    if not job.folder.parent.is_dir():
        raise InputError(f"A worker cannot see {job.folder.parent}. Workers need a shared file system.")
    with _one_scan_at_a_time:
        set_thread_count(threads or get_worker().state.nthreads)
        return run_job(job)
