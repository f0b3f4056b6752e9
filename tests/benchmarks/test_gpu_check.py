"""What CI's `make gpu-check` does not reach: a failure, and figures whose truth is known."""

import time

import numpy as np
import pytest
import torch
from lightning import LightningDataModule, LightningModule, Trainer
from torch.utils.data import DataLoader

from benchmarks.speed.gpu_check import compared, run_checks
from benchmarks.speed.step_timer import StepTimer


def test_a_failure_is_reported_and_the_rest_still_run(capsys):
    points_mm = np.zeros((5, 3))
    status = run_checks(
        {
            "far": lambda: compared(points_mm + 0.06, points_mm),
            "lost": lambda: compared(points_mm * np.nan, points_mm),
            "near": lambda: compared(points_mm + 0.05, points_mm),
        }
    )
    printed = capsys.readouterr().out
    assert [line.split()[0] for line in printed.splitlines()[:3]] == ["FAILED", "FAILED", "ok"]
    assert status == 1 and printed.count("Traceback") == 2 and "1 of 3" in printed


@pytest.mark.filterwarnings("ignore")
def test_the_timer_tells_waiting_from_working(tmp_path, monkeypatch):
    clock = [0.0]
    for name in ("perf_counter", "monotonic"):
        monkeypatch.setattr(time, name, lambda: clock[0])

    def spend(seconds):
        clock[0] += seconds
        return torch.zeros((), requires_grad=True)

    class Data(LightningDataModule):
        workers, batch_size = 0, 2

        def train_dataloader(self):
            return DataLoader(range(1000), 2, collate_fn=lambda _: spend(0.125))

    class Module(LightningModule):
        def training_step(self, batch):
            return spend(0.375 if clock[0] > 1 else 3) + 0

        def configure_optimizers(self):
            return None

    monkeypatch.setattr(torch.distributed, "get_backend", lambda: "none")
    timer = StepTimer(4, tmp_path / "figures")
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(accelerator="cpu", callbacks=timer, profiler="simple", **quiet).fit(Module(), Data())
    assert timer.path.read_text().startswith("4.0 examples a second, 25.0% waiting, 500 ms")
