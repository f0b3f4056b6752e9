"""Checkpoints, and the bundles that they become."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from clinmorph.errors import InputError
from clinmorph.io.atomic import refuse_overwriting
from clinmorph.zoo import Card, catalogue, write_bundle
from clinmorph.zoo.loading import build_network, read_tensors, set_weights
from lightning_modules.run.migration import current_label
from lightning_modules.run.privacy import without_paths

__all__ = ["export_checkpoint"]

FORMAT_VERSION = 2
COMPUTE_KEY = "_Checkpoints"  # among a checkpoint's callbacks
_PREFIX = "network."


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Its entry `clinmorph`, the label, holds all that a bundle needs besides the weights."""
    try:
        checkpoint = read_tensors(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    label = checkpoint.get("clinmorph") if isinstance(checkpoint, dict) else None
    if not isinstance(label, dict) or not isinstance(label.get("format_version"), int):
        raise InputError(f"{path} is not a checkpoint of `clinmorph train` or `clinmorph finetune`.")
    if label["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {label['format_version']}, which needs a newer clinmorph."
        )
    return {**checkpoint, "clinmorph": current_label(label)}


def network_weights(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    weights = checkpoint["state_dict"].items()
    return {name.removeprefix(_PREFIX): tensor for name, tensor in weights if name.startswith(_PREFIX)}


def network_of(label: Mapping[str, Any], source: object) -> nn.Module:
    """The recipe's network, untrained, built as a bundle's reader will build it."""
    definition = label["recipe"]["model"]["init_args"]["network"]
    arguments = {"_target_": definition["class_path"], **definition.get("init_args", {})}
    return build_network(label["model"], arguments, source)


def export_checkpoint(
    checkpoint: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    card: Mapping[str, Any] | None = None,
    weights: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a checkpoint's network as a bundle. `card` and `weights` replace those that it holds.

    A file in the way that clinmorph did not write, or that was changed since, is refused unless `overwrite`.
    """
    folder, content = Path(folder), read_checkpoint(Path(checkpoint))
    label, recipe = content["clinmorph"], content["clinmorph"]["recipe"]
    refuse_overwriting([checkpoint], [folder / file for file in catalogue.BUNDLE_FILES])
    network = network_of(label, checkpoint)
    set_weights(network, weights or network_weights(content), checkpoint)
    parts = {
        "summary": f"A {label['model']} model trained with clinmorph.",
        **recipe.get("card", {}),
        **(card or {}),
        "compute": (card or {}).get("compute") or _compute(content),
    }
    return write_bundle(
        folder,
        network,
        model=label["model"],
        input_shape=label["input_shape"],
        recipe=without_paths(recipe),
        card=Card(**{**parts, "data": tuple(parts.get("data", ()))}),
        arguments=recipe["model"]["init_args"]["network"].get("init_args", {}),
        settings=label["settings"],
        overwrite=overwrite,
    )


def _compute(checkpoint: Mapping[str, Any]) -> str:
    spent = checkpoint["callbacks"][COMPUTE_KEY]
    hardware = f" on {' and '.join(spent['hardware'])}" if spent.get("hardware") else ""
    return (
        f"{checkpoint['global_step']} steps{hardware}. The first process and its loader's workers spent "
        f"{spent['cpu_seconds'] / 60:.1f} minutes of processor time on them."
    )
