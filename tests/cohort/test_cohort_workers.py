"""How jobs are shared among workers. The registration itself is replaced by a stand-in."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from clinmorph import RegistrationError
from clinmorph.cohort import cluster, processes
from clinmorph.cohort.outcome import WORKER_DIED, Outcome


def jobs(names, device="cpu"):
    settings = SimpleNamespace(arguments={"device": device})
    return [
        SimpleNamespace(case=SimpleNamespace(id=name), folder=Path(name), settings=settings) for name in names
    ]


@pytest.fixture
def dask():
    """A real scheduler, whose workers are threads of this process."""
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "threads_per_worker": 2, "host": "127.0.0.1", "protocol": "tcp"}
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


@pytest.mark.parametrize(
    ("device", "visible", "expected"),
    [("cuda", None, ["0", "1", "0"]), ("cuda", "5,3", ["5", "3", "5"]), ("cuda:1", None, [None] * 3)],
)
def test_workers_are_spread_over_the_gpus(monkeypatch, device, visible, expected):
    seen = []

    class Process:
        """Notes what it would inherit, and answers its one job."""

        def __init__(self, args, **_):
            self.pipe = args[0]

        def start(self):
            seen.append(os.environ.get("CUDA_VISIBLE_DEVICES"))
            self.pipe.send(Outcome("ok"))
            self.copy = os.dup(self.pipe.fileno())

        def kill(self):
            os.close(self.copy)

        def join(self):
            pass

    monkeypatch.setattr(multiprocessing.get_context("spawn"), "Process", Process)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": visible} if visible else {})
    assert len(list(processes.run_in_processes(jobs("abc", device), 3, 1))) == 3
    assert seen == expected and os.environ.get("CUDA_VISIBLE_DEVICES") == visible
