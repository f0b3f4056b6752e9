"""What the machine can train with. Internal."""

import ctypes
import os
import platform
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from clinmorph.errors import InputError

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX = -1, -2, -4


class KeepFreedMemory(Callback):
    """Stops glibc from handing each large tensor back to the system, which can double a CPU step."""

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if module.device.type == "cpu" and platform.libc_ver()[0] == "glibc":
            for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1), (_M_TOP_PAD, 2**28)):
                ctypes.CDLL(None).mallopt(option, value)


def is_launched_externally() -> bool:
    """Whether SLURM or torchrun started one process a device, so that all run this code at once."""
    return SLURMEnvironment.detect() or TorchElasticEnvironment.detect()


def fit_to_machine(trainer: dict[str, Any]) -> dict[str, Any]:
    """The trainer's settings to change here. Devices that do not exist are refused."""
    accelerator, devices, gpus = trainer["accelerator"], trainer["devices"], torch.cuda.device_count()
    if isinstance(devices, str) and devices != "auto":
        numbers = [part.strip() for part in devices.split(",") if part.strip()]
        if not numbers or not all(number.removeprefix("-").isdigit() for number in numbers):
            raise InputError(f"Devices are a count or a list of GPU numbers, not {devices!r}.")
        devices = [int(number) for number in numbers] if "," in devices else int(devices)
    if devices in (0, []) or (isinstance(devices, int) and devices < -1):
        raise InputError(f"Training needs at least one device, not {devices}.")
    if accelerator == "auto":  # never Apple's MPS, which lacks gradients of 3D warps
        accelerator = "cuda" if gpus or isinstance(devices, list) else "cpu"

    count = 1
    if accelerator in ("gpu", "cuda"):
        needed = max(devices) + 1 if isinstance(devices, list) else 1 if devices in ("auto", -1) else devices
        if needed > gpus:
            raise InputError(
                f"{needed} GPU{'s are' if needed > 1 else ' is'} asked for, but this machine has {gpus}. "
                "Lower --devices, or train on the CPU with --trainer.accelerator cpu."
            )
        count = len(devices) if isinstance(devices, list) else gpus if devices in ("auto", -1) else devices
    elif accelerator == "cpu":
        count = devices = 1 if devices in ("auto", -1) else devices
        cores = os.cpu_count() or 1
        if isinstance(devices, list) or count > max(cores, 2):
            raise InputError(
                f"{devices} devices are asked for, but this machine has 0 GPUs and {cores} CPU cores."
            )

    changes = {"accelerator": accelerator, "devices": devices}
    if (
        trainer["strategy"] == "auto"
        and count > 1
        and trainer["num_nodes"] == 1
        and not is_launched_externally()
    ):
        # Plain `ddp` runs the whole command line again, which is wrong inside another program.
        changes["strategy"] = "ddp_spawn"
    if trainer["precision"] == "bf16-mixed" and not _has_bfloat16(accelerator):
        changes["precision"] = "32-true" if accelerator == "cpu" else "16-mixed"
    return changes


def _has_bfloat16(accelerator: Any) -> bool:
    """Emulated bfloat16 is many times slower than float32."""
    if accelerator == "cpu":
        return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())
    return accelerator not in ("gpu", "cuda") or torch.cuda.is_bf16_supported(including_emulation=False)
