"""Run jobs in local processes. Each has one job at a time, so a death is laid to the right scan."""

import multiprocessing
import os
import signal
import threading
from collections import Counter, deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait

from clinmorph.cohort.job import Job, run_job
from clinmorph.cohort.outcome import WORKER_DIED, Outcome

ATTEMPTS = 2  # the system may have killed the process for another one's use of memory
_VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"


class _Worker:
    def __init__(self, threads: int, gpu: str | None) -> None:
        self.gpu = gpu
        # Not forked: that is unsafe with threads, and breaks CUDA.
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        # Our kernels, PyTorch and NumPy all read these variables when they are imported.
        variables = {"OMP_NUM_THREADS": str(threads)} | ({} if gpu is None else {_VISIBLE_GPUS: gpu})
        with _inherited(variables):
            self.process.start()
        far_end.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def run_in_processes(
    jobs: Sequence[Job], count: int, threads: int
) -> Generator[tuple[Job, Outcome], None, None]:
    """Yield each job with its outcome as it ends. A process that dies is replaced.

    With the device `cuda`, which names no GPU, the processes are spread over all that are visible.
    """
    waiting, deaths = deque(jobs), Counter[str]()
    idle: list[_Worker] = []
    busy: dict[_Worker, Job] = {}
    gpus = _gpus() if jobs and jobs[0].settings.arguments["device"] == "cuda" else []
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                taken = [worker.gpu for worker in busy]
                worker = idle.pop() if idle else _Worker(threads, min(gpus, key=taken.count, default=None))
                busy[worker] = waiting.popleft()
                with suppress(OSError):  # a dead worker is noticed below
                    worker.pipe.send(busy[worker])
            ready = wait([worker.pipe for worker in busy])
            for worker in [worker for worker in busy if worker.pipe in ready]:
                job = busy.pop(worker)
                try:
                    reply = worker.pipe.recv()
                except (EOFError, OSError):
                    worker.stop()
                    deaths[job.case.id] += 1
                    if deaths[job.case.id] < ATTEMPTS:
                        waiting.append(job)
                    else:
                        yield job, WORKER_DIED
                    continue
                idle.append(worker)
                if isinstance(reply, OSError):
                    raise reply
                yield job, reply
    finally:
        for worker in (*idle, *busy):
            worker.stop()


def _gpus() -> list[str]:
    import torch

    count, visible = torch.cuda.device_count(), os.environ.get(_VISIBLE_GPUS)
    return [name.strip() for name in visible.split(",")][:count] if visible else list(map(str, range(count)))


@contextmanager
def _inherited(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then stops its workers
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            job = pipe.recv()
            try:
                reply: Outcome | OSError = run_job(job)
            except OSError as error:
                reply = error
            pipe.send(reply)


def _exit_with_parent() -> None:
    """A killed run must not go on writing, perhaps beside the run that resumes it."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
