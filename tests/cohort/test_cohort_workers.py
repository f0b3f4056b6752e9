"""How jobs are shared among workers. The registration itself is replaced by a stand-in."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from clinmorph import RegistrationError
from clinmorph.cohort import cluster, processes
from clinmorph.cohort.outcome import WORKER_DIED, Outcome


def jobs(names):
    return [SimpleNamespace(case=SimpleNamespace(id=name), folder=Path(name)) for name in names]


@pytest.fixture
def dask(monkeypatch):
    """A real scheduler, whose workers are threads of this process."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_LOOK_FOR_WORKERS_EVERY_S", 0.05)
    options = {
        "memory_limit": 0,
        "processes": False,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "protocol": "tcp",
    }
    with (
        distributed.LocalCluster(n_workers=1, dashboard_address="127.0.0.1:0", **options) as local,
        cluster.connected(local.scheduler_address) as client,
    ):
        yield local, client


# Dask sends a module's function by name, so a stand-in finds its events here.
STARTED, LATE_WORKER_RAN = threading.Event(), threading.Event()


def slow_until_helped(job, threads):
    from distributed import get_worker

    if get_worker().name != 0:
        LATE_WORKER_RAN.set()
    STARTED.set()
    assert LATE_WORKER_RAN.wait(30)
    return Outcome("ok")


def crash_on_bad(job, threads):
    from distributed import get_worker

    if job.case.id == "bad":
        # To the scheduler, a worker whose connection breaks has died.
        worker = get_worker()
        worker.loop.add_callback(worker.batched_stream.abort)
        threading.Event().wait(0.5)
    return Outcome("ok")


def run(client, names):
    return {job.case.id: outcome for job, outcome in cluster.run_on_cluster(jobs(names), client, 1)}


def test_a_worker_that_joins_late_gets_work(dask, monkeypatch):
    local, client = dask
    monkeypatch.setattr(cluster, "register_scan", slow_until_helped)
    with ThreadPoolExecutor() as pool:
        outcomes = pool.submit(run, client, "ab")
        assert STARTED.wait(30)
        local.scale(2)
        assert outcomes.result(60) == {"a": Outcome("ok"), "b": Outcome("ok")}


def test_a_scan_that_kills_its_workers_fails_alone(dask, monkeypatch):
    local, client = dask
    local.scale(3)
    client.wait_for_workers(3)
    monkeypatch.setattr(cluster, "register_scan", crash_on_bad)
    outcomes = run(client, ["bad", *"abcdef"])
    assert outcomes.pop("bad") == WORKER_DIED and outcomes == dict.fromkeys("abcdef", Outcome("ok"))
    assert len(client.nthreads()) == 1


def test_a_lost_scheduler_stops_the_run(dask):
    dask[1].close()
    with pytest.raises(RegistrationError, match="again to resume"):
        run(dask[1], "a")


def pause_own_worker(job, threads):
    """As Dask's memory monitor does at 80% of the limit."""
    from distributed import Status, get_worker

    worker = get_worker()
    if worker.name == 0:
        worker.loop.add_callback(setattr, worker, "status", Status.paused)
    time.sleep(0.2)
    return Outcome("ok", (str(worker.name),))


def test_a_paused_worker_gets_no_more_work_and_a_paused_cluster_stops_the_run(dask, monkeypatch):
    local, client = dask
    monkeypatch.setattr(cluster, "register_scan", pause_own_worker)
    monkeypatch.setattr(cluster, "_LONGEST_PAUSE_S", 0.5)
    ends = cluster.run_on_cluster(jobs("ab"), client, 1)
    assert next(ends)[1].reasons == ("0",)
    with pytest.raises(RegistrationError, match="every worker is paused"):
        next(ends)
    local.scale(2)
    client.wait_for_workers(1)
    # The scheduler is late to hear of the pause, so a job is sent there, and has to be taken back.
    workers, late = cluster._workers, iter([True, True])
    monkeypatch.setattr(cluster, "_workers", lambda c: (workers(c)[0],) * 2 if next(late, 0) else workers(c))
    assert run(client, "abc") == dict.fromkeys("abc", Outcome("ok", ("1",)))


class FatalOnArrival:
    def __reduce__(self):
        return os._exit, (9,)


def test_a_job_that_kills_its_process_fails_alone_and_each_process_keeps_its_gpu():
    gpu = "__import__('time').sleep(0.1) or __import__('os').environ['CUDA_VISIBLE_DEVICES']"
    fatal = ["__import__('os')._exit(9)", FatalOnArrival()]
    ends = list(processes.run_in_processes(eval, [gpu, gpu, *fatal, *[gpu] * 4], 2, 1, gpus=["5", "3"]))
    assert {job for job, reply in ends if reply is None} == set(fatal)
    assert len(ends) == 8 and {reply for job, reply in ends if job == gpu} == {"5", "3"}
