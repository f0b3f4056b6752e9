"""Run jobs in local processes. This module imports little, so that a process sets its threads first."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import TypeVar

from pebble import ProcessExpired, ProcessPool

ATTEMPTS = 2  # the system may have killed the process for another one's use of memory
_VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"

Job = TypeVar("Job")
Reply = TypeVar("Reply")


def run_in_processes(
    work: Callable[[Job], Reply], jobs: Sequence[Job], count: int, threads: int, gpus: Sequence[str] = ()
) -> Generator[tuple[Job, Reply | None], None, None]:
    """Yield each job with its reply as it ends, or with None if each process that tried it died.

    Each process has a pool of its own. It so keeps its GPU when it is replaced, and a pool that breaks, as
    pebble's does when a process dies between jobs, holds only one job.
    """

    def start(place: int) -> ProcessPool:
        gpu = {_VISIBLE_GPUS: gpus[place % len(gpus)]} if gpus else {}
        variables = {"OMP_NUM_THREADS": str(threads), **gpu}
        # Not forked: that is unsafe with threads, and breaks CUDA.
        return ProcessPool(1, 0, _prepare, [variables], multiprocessing.get_context("spawn"))

    pools, idle = [start(place) for place in range(count)], list(range(count))
    waiting = deque((job, 1) for job in jobs)
    busy: dict[Future[Reply], tuple[int, Job, int]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                place, (job, attempt) = idle.pop(0), waiting.popleft()
                if not pools[place].active:
                    _stop([pools[place]])
                    pools[place] = start(place)
                busy[pools[place].schedule(work, [job])] = place, job, attempt
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                place, job, attempt = busy.pop(future)
                idle.append(place)
                if not isinstance(future.exception(), ProcessExpired | BrokenExecutor):
                    yield job, future.result()
                elif attempt < ATTEMPTS:
                    waiting.append((job, attempt + 1))
                else:
                    yield job, None
    finally:
        _stop(pools)


def visible_gpus() -> list[str]:
    import torch

    count, visible = torch.cuda.device_count(), os.environ.get(_VISIBLE_GPUS)
    return [name.strip() for name in visible.split(",")][:count] if visible else list(map(str, range(count)))


def _stop(pools: list[ProcessPool]) -> None:
    for pool in pools:
        pool.stop()
    for pool in pools:
        pool.join()


def _prepare(variables: dict[str, str]) -> None:
    os.environ.update(variables)  # our kernels, PyTorch and NumPy read them when they are imported
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A killed run must not go on writing, perhaps beside the run that resumes it."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
