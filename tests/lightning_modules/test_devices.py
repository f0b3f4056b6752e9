"""Training runs on as many devices as were asked for, or is refused."""

import copy
import json
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from lightning import Callback
from torch import nn

from clinmorph import InputError
from lightning_modules.finetune import finetune
from lightning_modules.models.batch_norm import CpuBatchNormSync
from lightning_modules.run import devices
from lightning_modules.run.recipes import bundle_config
from lightning_modules.train import Run, train
from tests.stored import KINDS, V1
from tests.training_fixtures import CONFIGS

ON_CPU = ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr("lightning.fabric.utilities.rank_zero.rank_zero_only.rank", 0)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def recipe(cache, tmp_path):
    cohorts = json.dumps([{"path": str(V1 / "scans"), "copies": 1}])
    data = [f"--data.cohorts={cohorts}", f"--data.cache={cache}"]
    return [f"--config={V1 / 'recipe.yaml'}", *data, *ON_CPU, f"--output={tmp_path / 'out'}"]


def slurm(tasks, rank=0, **others):
    """What `srun --ntasks-per-node` sets on one node."""
    values = {"NTASKS": tasks, "NTASKS_PER_NODE": tasks, "PROCID": rank, "LOCALID": rank, "NODEID": 0}
    values |= {"NNODES": 1, "JOB_NAME": "job", **others}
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


def test_the_paper_s_config_trains_on_two_devices_with_its_own_workers(recipe, tmp_path, monkeypatch):
    """In a SLURM job of one task, and on coarse voxels. Spawned ranks spawn their loaders, as macOS does."""
    monkeypatch.undo()  # the processes inherit the real environment
    for name, value in slurm(1).items():
        monkeypatch.setenv(name, value)
    witness = {"class_path": f"{__name__}.Witness", "init_args": {"folder": str(tmp_path)}}
    options = ["--model.network.init_args.spacing_mm=8", "--data.spacing_mm=8", "--trainer.max_steps=1"]
    options += ["--devices=2", f"--trainer.callbacks+={json.dumps(witness)}"]
    bundle = train([f"--config={CONFIGS / 'sparsevm_paper.yaml'}", *recipe[1:], *options])
    for rank in (0, 1):
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == {
            "ranks": 2,
            "workers": 4,
            "broadcast": 0,
        }
    assert "1 steps on 2 CPU device(s)" in (bundle / "docs/README.md").read_text()


@pytest.mark.parametrize("kind", KINDS)
def test_no_module_keeps_the_atlas_in_a_buffer_for_ddp_to_broadcast(kind, tmp_path):
    config = bundle_config(V1 / "bundles" / kind, V1 / "scans")
    module = Run(["--config", json.dumps(config), *ON_CPU, f"--output={tmp_path}"]).model
    assert all(name.startswith("network.") for name, _ in module.named_buffers())


@pytest.mark.parametrize(("tasks", "is_external"), [(1, False), (2, True)])
def test_under_slurm_two_devices_are_two_processes(recipe, tasks, is_external):
    os.environ.update(slurm(tasks))
    trainer = Run([*recipe, "--devices=2"]).trainer
    assert trainer.world_size == 2
    assert trainer.strategy.cluster_environment.creates_processes_externally == is_external


@pytest.mark.parametrize(
    ("environment", "options", "message"),
    [
        (slurm(4), ["--devices=2"], "SLURM started 4 task"),
        (slurm(2), [], "--ntasks-per-node=1"),
        (slurm(2, NTASKS_PER_NODE=None), ["--devices=2"], "--ntasks-per-node=2"),
        (slurm(1), ["--trainer.num_nodes=2"], "--nodes=2"),
        ({"TORCHELASTIC_RUN_ID": "run", "WORLD_SIZE": "2", "RANK": "0", "LOCAL_RANK": "0"}, [], "started 2"),
        ({}, ["--devices=2", "--trainer.strategy=single_device"], "train on 1"),
    ],
)
def test_another_number_of_processes_is_refused(recipe, environment, options, message):
    os.environ.update(environment)
    with pytest.raises(InputError, match=message):
        Run([*recipe, *options])


class Reached(Exception):
    pass


def stop_at_fit(monkeypatch):
    def fit(trainer, *_, **__):
        raise Reached(trainer)

    monkeypatch.setattr("lightning.Trainer.fit", fit)


@pytest.mark.parametrize(("flag", "expected"), [([], 2), (["--devices", 1], 1)])
def test_finetune_takes_its_devices_from_a_config(run_cli, cache, tmp_path, monkeypatch, flag, expected):
    stop_at_fit(monkeypatch)
    options = ["--config", CONFIGS / "ddp.yaml", "--config", '{"trainer": {"devices": 2}}', *ON_CPU, *flag]
    with pytest.raises(Reached) as stop:
        run_cli(
            "finetune",
            V1 / "bundles/sparsevm",
            V1 / "scans",
            "-o",
            tmp_path,
            f"--data.cache={cache}",
            *options,
        )
    assert stop.value.args[0].world_size == expected


def test_finetune_only_prepares_even_where_its_gpus_are_not(run_cli, tmp_path):
    options = "--config", CONFIGS / "ddp.yaml", "--prepare_only", "true"
    assert run_cli("finetune", V1 / "bundles/sparsevm", V1 / "scans", "-o", tmp_path, *options)[0] == 0
    assert [path.name for path in tmp_path.glob("*/*")] == ["cache"] and list(tmp_path.rglob("*.safetensors"))


@pytest.mark.parametrize("rank", [0, 1])
def test_ranks_wait_for_the_cache_outside_their_process_group(cache, tmp_path, monkeypatch, rank):
    """Nor does rank 0 keep the others waiting while it scores the starting weights."""
    os.environ.update(slurm(2, rank))
    stop_at_fit(monkeypatch)
    monkeypatch.setattr(Run, "evaluate", None)
    asked = threading.Event()

    def watched_lock(path):
        asked.set()
        return FileLock(path)

    monkeypatch.setattr("lightning_modules.train.FileLock", watched_lock)
    options = {"devices": 2, "overrides": [*ON_CPU, f"--data.cache={cache}"]}
    with ThreadPoolExecutor() as pool:
        with FileLock(cache / ".lock"):  # another rank is at work
            job = pool.submit(finetune, V1 / "bundles/sparsevm", V1 / "scans", tmp_path, **options)
            assert asked.wait(120)
            with pytest.raises(TimeoutError):
                job.result(0.2)
        assert isinstance(job.exception(), Reached)


def test_the_slurm_script_gives_each_task_its_cpus(tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$SRUN_CPUS_PER_TASK $*"\n')
    (tmp_path / "srun").chmod(0o755)
    environment = slurm(4, CPUS_PER_TASK=5, JOB_NUM_NODES=2) | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    calls = subprocess.check_output(["bash", CONFIGS / "slurm.sh"], env=environment, text=True).splitlines()
    assert [call.split()[0] for call in calls] == ["5", "5"]
    assert "--devices 4 --trainer.num_nodes 2" in calls[1]


def test_several_gpus_and_several_cpus_each_share_batch_norm(recipe, monkeypatch):
    assert isinstance(Run([*recipe, "--devices=2"]).trainer.strategy._layer_sync, CpuBatchNormSync)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    settings = {
        "accelerator": "gpu",
        "devices": -1,
        "num_nodes": 1,
        "strategy": "ddp",
        "precision": "32-true",
    }
    plan = devices.fit_to_machine(settings)
    assert plan.processes == 4 and plan.changes["sync_batchnorm"]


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
