"""Training runs on as many devices as were asked for, or is refused."""

import copy
import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from lightning import Callback
from torch import nn

from clinmorph import InputError, RegistrationError
from lightning_modules.models.batch_norm import CpuBatchNormSync
from lightning_modules.run import devices
from lightning_modules.run.checkpoints import LastCheckpoint
from lightning_modules.train import Run, train
from tests.stored import V1
from tests.training_fixtures import CONFIGS

ON_CPU = ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr("lightning.fabric.utilities.rank_zero.rank_zero_only.rank", 0)


@pytest.fixture
def small(data, tmp_path):
    return [f"--config={V1 / 'recipe.yaml'}", *data, *ON_CPU, f"--output={tmp_path / 'out'}"]


def slurm(tasks, rank=0, **others):
    """What `srun --ntasks-per-node` sets on one node."""
    values = {"NTASKS": tasks, "NTASKS_PER_NODE": tasks, "PROCID": rank, "LOCALID": rank, "NODEID": 0}
    values |= {"NNODES": 1, "JOB_NAME": "job", "STEP_NUM_TASKS": tasks, **others}
    return {f"SLURM_{name}": str(value) for name, value in values.items() if value is not None}


class Witness(Callback):
    """Writes down how its rank trains."""

    def __init__(self, folder: str):
        self.folder = folder

    def on_train_batch_end(self, trainer, *_):
        sent = sum(buffer.nbytes for buffer in trainer.strategy.model.modules_buffers)
        seen = {
            "ranks": trainer.world_size,
            "workers": trainer.train_dataloader.num_workers,
            "broadcast": sent,
        }
        Path(self.folder, f"{trainer.global_rank}.json").write_text(json.dumps(seen))


@pytest.mark.slow
def test_the_paper_s_config_trains_on_two_devices_with_workers(small, tmp_path, monkeypatch):
    """In a SLURM job of one task, and on coarse voxels. Spawned ranks spawn their loaders, as macOS does."""
    monkeypatch.undo()  # the processes inherit the real environment
    for name, value in slurm(1).items():
        monkeypatch.setenv(name, value)
    witness = {"class_path": f"{__name__}.Witness", "init_args": {"folder": str(tmp_path)}}
    options = ["--model.network.init_args.spacing_mm=8", "--data.spacing_mm=8", "--trainer.max_steps=1"]
    options += ["--devices=2", "--data.workers=1", f"--trainer.callbacks+={json.dumps(witness)}"]
    bundle = train([f"--config={CONFIGS / 'sparsevm_paper.yaml'}", *small[1:], *options])
    for rank in (0, 1):
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == {
            "ranks": 2,
            "workers": 1,
            "broadcast": 0,
        }
    assert "1 steps on 2 CPU device(s)" in (bundle / "docs/README.md").read_text()


@pytest.mark.parametrize(
    ("environment", "is_external"),
    [
        (slurm(1), False),
        (slurm(2), True),
        (slurm(2, JOB_NAME="interactive"), True),  # srun after salloc
        (slurm(2, STEP_NUM_TASKS=None), False),  # a batch script without srun
    ],
)
def test_under_slurm_two_devices_are_two_processes(small, environment, is_external):
    os.environ.update(environment)
    trainer = Run([*small, "--devices=2"]).trainer
    assert trainer.world_size == 2
    assert trainer.strategy.cluster_environment.creates_processes_externally == is_external


def test_under_slurm_a_run_without_its_checkpoint_starts_afresh(small, tmp_path):
    os.environ.update(slurm(1))
    (tmp_path / "out/training").mkdir(parents=True)
    (tmp_path / "out/training/hpc_ckpt_1.ckpt").write_text("left by a requeued job")
    run = Run([*small, "--trainer.max_steps=1"])
    run.fit()
    run.trainer.save_checkpoint(Path(run.trainer.default_root_dir, "hpc_ckpt_1.ckpt"))  # as on SIGUSR1
    assert run.trainer.global_step == 1 and len(list(tmp_path.rglob("hpc_*"))) == 1


@pytest.mark.parametrize(
    ("environment", "options", "message"),
    [
        (slurm(4), ["--devices=2"], "SLURM started 4 task"),
        (slurm(2, JOB_NAME="interactive"), [], "--ntasks-per-node=1"),
        (slurm(2, NTASKS_PER_NODE=None), ["--devices=2"], "--ntasks-per-node=2"),
        (slurm(1), ["--trainer.num_nodes=2"], "--nodes=2"),
        ({"TORCHELASTIC_RUN_ID": "run", "WORLD_SIZE": "2", "RANK": "0", "LOCAL_RANK": "0"}, [], "started 2"),
        ({}, ["--devices=2", "--trainer.strategy=single_device"], "train on 1"),
    ],
)
def test_another_number_of_processes_is_refused(small, environment, options, message):
    os.environ.update(environment)
    with pytest.raises(InputError, match=message):
        Run([*small, *options])


class Reached(Exception):
    pass


def stop_at_fit(monkeypatch):
    def fit(trainer, *_, **__):
        raise Reached(trainer)

    monkeypatch.setattr("lightning.Trainer.fit", fit)


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "expected"), [([], 2), (["--devices", 1], 1)])
def test_finetune_takes_its_devices_from_a_config(finetune, tmp_path, monkeypatch, flag, expected):
    stop_at_fit(monkeypatch)
    with pytest.raises(Reached) as stop:
        finetune(tmp_path, "--config=ddp", "--config", '{"trainer": {"devices": 2}}', *ON_CPU, *flag)
    assert stop.value.args[0].world_size == expected


def test_finetune_only_prepares_even_where_its_gpus_are_not(finetune, tmp_path):
    assert finetune(tmp_path, "--config=ddp", "--prepare_only=true")[0] == 0
    assert not list(tmp_path.iterdir())


def test_ranks_wait_for_the_cache_outside_their_process_group(small, monkeypatch):
    os.environ.update(slurm(2, rank=1))
    stop_at_fit(monkeypatch)
    run = Run([*small, "--devices=2"])
    with ThreadPoolExecutor() as pool:
        with FileLock(run.datamodule.cache_folder / ".lock"):  # another rank is at work
            job = pool.submit(run.fit)
            with pytest.raises(TimeoutError):
                job.result(1)
        assert isinstance(job.exception(), Reached)


def test_the_slurm_script_gives_each_task_its_cpus(tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$SRUN_CPUS_PER_TASK $*"\n')
    (tmp_path / "srun").chmod(0o755)
    environment = slurm(4, CPUS_PER_TASK=5, JOB_NUM_NODES=2) | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    calls = subprocess.check_output(["bash", CONFIGS / "slurm.sh"], env=environment, text=True).splitlines()
    assert [call.split()[0] for call in calls] == ["5", "5"]
    assert "--devices 4 --trainer.num_nodes 2" in calls[1]


def test_several_gpus_and_several_cpus_share_batch_norm_and_the_cores(small, monkeypatch):
    assert isinstance(Run([*small, "--devices=2"]).trainer.strategy._layer_sync, CpuBatchNormSync)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    settings = {
        "accelerator": "gpu",
        "devices": -1,
        "num_nodes": 1,
        "strategy": "ddp",
        "precision": "32-true",
    }
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(32)), raising=False)
    plan = devices.fit_to_machine(settings)
    assert plan.processes == 4 and plan.changes["sync_batchnorm"] and plan.loader_workers == 7


def test_shared_batch_norm_equals_one_on_the_joined_batch(monkeypatch):
    """Two threads stand for the ranks."""
    parts, barrier = {}, threading.Barrier(2, timeout=60)

    def all_reduce(tensor):
        parts[threading.get_ident()] = tensor.clone()
        barrier.wait()
        tensor.copy_(sum(parts.values()))
        barrier.wait()

    def step(network, batch):
        output = network(batch)
        output.sin().sum().backward()
        return output

    monkeypatch.setattr(torch.distributed, "all_reduce", all_reduce)
    torch.manual_seed(0)
    joined = nn.Sequential(nn.Conv2d(2, 3, 3, bias=False), nn.BatchNorm2d(3))
    ranks = [CpuBatchNormSync().apply(copy.deepcopy(joined)) for _ in range(2)]
    batches = torch.randn(2, 2, 6, 6), 3 + 2 * torch.randn(3, 2, 6, 6)
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(step, ranks, batches))
    torch.testing.assert_close(torch.cat(outputs), step(joined, torch.cat(batches)))
    torch.testing.assert_close(ranks[0].state_dict(), joined.state_dict())
    for whole, first, second in zip(*(network.parameters() for network in (joined, *ranks)), strict=True):
        torch.testing.assert_close(first.grad + second.grad, whole.grad, rtol=1e-4, atol=1e-4)


def work(done, release):
    while time.process_time() < 0.5:
        pass
    done.set()
    release.wait()


def test_a_loaders_processor_time_counts_while_it_lives_and_after(tmp_path):
    callback, context = (
        LastCheckpoint(tmp_path / "last.ckpt", {}, 1, None),
        multiprocessing.get_context("fork"),
    )
    before, done, release = callback.state_dict()["cpu_seconds"], context.Event(), context.Event()
    worker = context.Process(target=work, args=(done, release))
    worker.start()
    done.wait()
    living = callback.state_dict()["cpu_seconds"] - before
    release.set()
    worker.join()
    assert 0.45 < living <= callback.state_dict()["cpu_seconds"] - before + 0.05


class Terminate(Callback):
    """As `timeout` does, to every process of the run."""

    def __init__(self):
        self.others = set(multiprocessing.active_children())

    def on_train_batch_end(self, *_):
        self.workers = set(multiprocessing.active_children()) - self.others
        for pid in (os.getpid(), *(worker.pid for worker in self.workers)):
            subprocess.run([sys.executable, "-Sc", f"import os; os.kill({pid}, 15)"], check=True)
        time.sleep(0.3)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a worker cannot tell who signalled it")
def test_a_signal_to_the_workers_too_stops_the_training_with_one_message(small):
    terminate = Terminate()
    with pytest.raises(RegistrationError, match="Training was stopped"):
        train([*small, "--data.workers=1"], callbacks=[terminate])
    (worker,) = terminate.workers
    worker.terminate()
    worker.join(10)
    assert worker.exitcode == 0
