import multiprocessing
import time
from types import SimpleNamespace

import pytest
import torch

from lightning_modules.run import devices
from lightning_modules.run.callbacks import Checkpoints


def work(done, release):
    while time.process_time() < 0.5:
        pass
    done.set()
    release.wait()


def test_a_loaders_processor_time_counts_while_it_lives_and_after(tmp_path):
    callback, context = Checkpoints(tmp_path / "last.ckpt", 1, None), multiprocessing.get_context("fork")
    before, done, release = callback.state_dict()["cpu_seconds"], context.Event(), context.Event()
    worker = context.Process(target=work, args=(done, release))
    worker.start()
    done.wait()
    living = callback.state_dict()["cpu_seconds"] - before
    release.set()
    worker.join()
    assert 0.45 < living <= callback.state_dict()["cpu_seconds"] - before + 0.05


@pytest.mark.parametrize(("workers", "processes", "threads"), [(0, 1, 8), (1, 1, 7), (1, 2, 3), (9, 1, 1)])
def test_training_leaves_its_workers_a_core_each(monkeypatch, workers, processes, threads):
    counts = [8]
    monkeypatch.setattr(devices, "available_cores", lambda: 8)
    monkeypatch.setattr(torch, "get_num_threads", lambda: counts[-1])
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    callback = devices.LeaveCoresToWorkers(workers)
    run = SimpleNamespace(num_devices=processes), SimpleNamespace(device=torch.device("cpu"))
    callback.on_fit_start(*run)
    assert counts[-1] == threads
    callback.on_fit_end(*run)
    assert counts[-1] == 8
