"""Build a bundle's network without MONAI, whose config parser would run any code in the bundle."""

from __future__ import annotations

import hashlib
import io
import json
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from clinmorph.errors import InputError
from clinmorph.zoo.catalogue import INFERENCE, WEIGHTS, BundleSource, find_bundle, read_json, read_metadata
from clinmorph.zoo.models import MODELS

if TYPE_CHECKING:
    from torch import nn


def load_network(
    bundle: BundleSource, device: str = "cpu", *, model: str | None = None
) -> tuple[nn.Module, dict[str, Any], str]:
    """A bundle's network in evaluation mode, its metadata, and the SHA-256 of its weights.

    Callers share the network until the bundle changes on disk: `copy.deepcopy` it before training.
    With `model`, a bundle that holds another kind of model is refused.
    """
    folder = find_bundle(bundle)
    metadata = read_metadata(folder)
    held = metadata["clinmorph"]["model"]
    if model not in (None, held):
        raise InputError(
            f"The bundle {bundle} holds a {held} model, for --method {MODELS[held].method}; "
            f"a {model} model is needed here."
        )
    definition = json.dumps(read_json(folder / INFERENCE).get("network_def"))
    try:
        status = (folder / WEIGHTS).stat()
    except OSError as error:
        raise InputError(f"{folder / WEIGHTS} cannot be read: {error.strerror}.") from error
    stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    network, sha256 = _load(folder, held, definition, str(device), stamp)
    return network, metadata, sha256


def build_network(model: str, definition: Any, source: object) -> nn.Module:
    """Construct the one class that `model` allows, from a `network_def` of plain values."""
    allowed = MODELS[model].network
    target = definition.get("_target_") if isinstance(definition, dict) else None
    if target != allowed:
        raise InputError(
            f"{source} asks for the network {target!r}, but a {model} bundle builds only {allowed}."
        )
    arguments = {name: value for name, value in definition.items() if name != "_target_"}
    for name, value in arguments.items():
        if name.startswith("_") or not _is_plain(value):
            raise InputError(
                f"{source} sets the network's {name} to {value!r}. Only plain values are accepted: "
                "no expression, reference or component."
            )
    import torch

    network_class = resolve_name(allowed)
    try:
        # Initial weights are random, and drawing them must not disturb the caller's seeded stream.
        with torch.random.fork_rng(devices=[]):
            network: nn.Module = network_class(**arguments)
    except (TypeError, ValueError, RuntimeError, ArithmeticError, LookupError) as error:
        raise InputError(f"{source} does not describe a {network_class.__name__} network: {error}") from error
    return network


def read_tensors(content: bytes, source: object) -> Any:
    """What `torch.save` wrote, if it holds nothing but tensors and plain values."""
    import torch

    try:
        return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise InputError(f"{source} is damaged, or holds more than tensors and plain values.") from error


def set_weights(network: nn.Module, weights: Any, source: object) -> None:
    """Load a flat state dict, all of it or nothing, and say in one line how it does not fit."""
    import torch

    if not isinstance(weights, Mapping) or not all(isinstance(w, torch.Tensor) for w in weights.values()):
        raise InputError(
            f"{source} is not a flat state dict. `clinmorph bundle export` makes a bundle from a checkpoint."
        )
    wanted = network.state_dict()
    faults = [f"{key} is missing" for key in wanted if key not in weights]
    for key, tensor in weights.items():
        if key not in wanted:
            faults.append(f"{key} is not part of the network")
        elif tensor.shape != wanted[key].shape:
            faults.append(f"{key} has shape {tuple(tensor.shape)}, not {tuple(wanted[key].shape)}")
        elif not tensor.isfinite().all():
            faults.append(f"{key} is not finite")
    if faults:
        others = f" (and {len(faults) - 1} more)" if len(faults) > 1 else ""
        raise InputError(f"The weights in {source} do not fit {type(network).__name__}: {faults[0]}{others}.")
    network.load_state_dict(weights, strict=True)


@lru_cache(maxsize=8)
def _load(folder: Path, model: str, definition: str, device: str, stamp: object) -> tuple[nn.Module, str]:
    network = build_network(model, json.loads(definition), folder / INFERENCE)
    content = (folder / WEIGHTS).read_bytes()  # read once, so that the hash is of what was loaded
    set_weights(network, read_tensors(content, folder / WEIGHTS), folder / WEIGHTS)
    return network.to(device).eval(), hashlib.sha256(content).hexdigest()


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_plain, value))
    if isinstance(value, str):
        return not value.startswith(("$", "@", "%"))
    return value is None or isinstance(value, int | float)
