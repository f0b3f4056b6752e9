"""What the machine can train with."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.fabric.utilities import suggested_max_num_workers

from clinmorph.errors import InputError
from clinmorph.runtime.parallel import available_cores
from lightning_modules.data.processes import keep_freed_memory
from lightning_modules.models.batch_norm import CpuBatchNormSync

_MOST_LOADER_WORKERS = 16


class KeepFreedMemory(Callback):
    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if module.device.type == "cpu":
            keep_freed_memory()


class LeaveCoresToWorkers(Callback):
    """On the CPU, a thread that shares its core with a loader's worker keeps all the others waiting."""

    def __init__(self, workers: int) -> None:
        self.workers, self.threads_before = workers, 0

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if module.device.type == "cpu" and self.workers:
            self.threads_before = torch.get_num_threads()
            spare = available_cores() // trainer.num_devices - self.workers
            torch.set_num_threads(max(1, min(self.threads_before, spare)))

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.threads_before:
            torch.set_num_threads(self.threads_before)


@dataclass(frozen=True)
class Plan:
    """The trainer's settings to change here, Lightning plugins to add, and the processes of all nodes."""

    changes: dict[str, Any]
    plugins: list[Any]
    processes: int
    #: For each device, unless the recipe says otherwise. On a CPU they would only take the network's cores.
    loader_workers: int = 0

    def check(self, trainer: Trainer) -> None:
        """Lightning lets a launcher or a strategy overrule `devices` in silence."""
        if trainer.world_size != self.processes:
            raise InputError(
                f"{self.processes} device(s) are asked for, but this launcher and trainer.strategy would "
                f"train on {trainer.world_size}."
            )


def is_launched_externally() -> bool:
    """Whether SLURM or torchrun started one process a device, so that all run this code at once."""
    return TorchElasticEnvironment.detect() or _slurm_tasks() > 1


def plan_without_training() -> Plan:
    """A cache may be filled on a machine that has none of the run's devices."""
    changes = {"accelerator": "cpu", "devices": 1, "num_nodes": 1, "strategy": "auto", "precision": "32-true"}
    return Plan(changes, [LightningEnvironment()], 1)


def fit_to_machine(trainer: dict[str, Any]) -> Plan:
    """Train on as many devices as were asked for, or refuse."""
    accelerator, devices, count = _choose_devices(trainer["accelerator"], trainer["devices"])
    nodes, tasks = trainer["num_nodes"], _slurm_tasks()
    processes = count * nodes
    changes = {"accelerator": accelerator, "devices": devices}
    plugins: list[Any] = []
    if tasks == 1 and nodes == 1:
        if count > 1 or os.environ.get("SLURM_NTASKS", "1") != "1":  # the others are started here
            plugins.append(LightningEnvironment())
    elif tasks:
        if (tasks, os.environ.get("SLURM_NTASKS_PER_NODE")) != (processes, str(count)):
            raise InputError(
                f"SLURM started {tasks} task(s), but {count} device(s) on each of {nodes} node(s) are asked "
                f"for. Start it with srun --nodes={nodes} --ntasks-per-node={count}, or change --devices and "
                "--trainer.num_nodes."
            )
        plugins.append(SLURMEnvironment())  # Lightning would not choose it for a job named `interactive`
    elif TorchElasticEnvironment.detect() and (started := int(os.environ["WORLD_SIZE"])) != processes:
        raise InputError(
            f"torchrun started {started} process(es), but {processes} device(s) are asked for. "
            "Give --devices its --nproc-per-node, and --trainer.num_nodes its --nnodes."
        )
    if trainer["strategy"] == "auto" and processes == count > 1 and not is_launched_externally():
        # Plain `ddp` runs the whole command line again, which is wrong inside another program.
        changes["strategy"] = "ddp_spawn"
    if processes > 1:
        changes["sync_batchnorm"] = accelerator != "cpu"
        plugins += [CpuBatchNormSync()] if accelerator == "cpu" else []
    if trainer["precision"] == "bf16-mixed" and not _has_bfloat16(accelerator):
        changes["precision"] = "32-true" if accelerator == "cpu" else "16-mixed"
    return Plan(changes, plugins, processes, 0 if accelerator == "cpu" else _loader_workers(count, tasks))


def _loader_workers(devices: int, tasks: int) -> int:
    """A device's share of the cores, less one for its own process."""
    cores = os.environ.get("SLURM_CPUS_PER_TASK") if tasks > 1 else None
    return min(int(cores) - 1 if cores else suggested_max_num_workers(devices), _MOST_LOADER_WORKERS)


def _slurm_tasks() -> int:
    """How many copies of this command SLURM started: 0 outside it, and under torchrun inside it.

    A job's tasks are only reserved. Those of a step, which `srun` starts, all run, unless it gave a terminal.
    """
    if TorchElasticEnvironment.detect() or not os.environ.keys() & {"SLURM_NTASKS", "SLURM_STEP_NUM_TASKS"}:
        return 0
    is_terminal = "SLURM_PTY_PORT" in os.environ and os.isatty(0)
    return 1 if is_terminal else int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def _choose_devices(accelerator: Any, devices: Any) -> tuple[Any, Any, int]:
    """The accelerator, its devices, and their number. Devices that do not exist are refused."""
    gpus = torch.cuda.device_count()
    if isinstance(devices, str) and devices != "auto":
        numbers = [part.strip() for part in devices.split(",") if part.strip()]
        if not numbers or not all(number.removeprefix("-").isdigit() for number in numbers):
            raise InputError(f"Devices are a count or a list of GPU numbers, not {devices!r}.")
        devices = [int(number) for number in numbers] if "," in devices else int(devices)
    if devices in (0, []) or (isinstance(devices, int) and devices < -1):
        raise InputError(f"Training needs at least one device, not {devices}.")
    if accelerator == "auto":  # never Apple's MPS, which lacks gradients of 3D warps
        accelerator = "cuda" if gpus or isinstance(devices, list) else "cpu"

    is_gpu = accelerator in ("gpu", "cuda")
    if devices in ("auto", -1):
        devices = max(gpus, 1) if is_gpu else 1
    if is_gpu and (needed := max(devices) + 1 if isinstance(devices, list) else devices) > gpus:
        raise InputError(
            f"{needed} GPU{'s are' if needed > 1 else ' is'} asked for, but this machine has {gpus}. "
            "Lower --devices, or train on the CPU with --trainer.accelerator cpu."
        )
    cores = os.cpu_count() or 1
    if accelerator == "cpu" and (isinstance(devices, list) or devices > max(cores, 2)):
        raise InputError(
            f"{devices} devices are asked for, but this machine has 0 GPUs and {cores} CPU cores."
        )
    return accelerator, devices, len(devices) if isinstance(devices, list) else devices


def _has_bfloat16(accelerator: Any) -> bool:
    """Emulated bfloat16 is many times slower than float32."""
    if accelerator == "cpu":
        return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())
    return accelerator not in ("gpu", "cuda") or torch.cuda.is_bf16_supported(including_emulation=False)
