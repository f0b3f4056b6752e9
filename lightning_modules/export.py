"""Checkpoints, and the bundles that they become."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from clinmorph.errors import InputError
from clinmorph.zoo import Card, write_bundle
from clinmorph.zoo.loading import build_network, read_tensors, set_weights

__all__ = ["export_checkpoint"]

FORMAT_VERSION = 2
_PREFIX = "network."


class LabelCheckpoints(Callback):
    """Stores in each checkpoint all that a bundle needs besides the weights."""

    def __init__(self, label: Mapping[str, Any]) -> None:
        self.label = {"format_version": FORMAT_VERSION, **label}

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["clinmorph"] = self.label


def read_checkpoint(path: Path) -> dict[str, Any]:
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
    return dict(checkpoint)


def network_weights(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    weights = checkpoint["state_dict"].items()
    return {name.removeprefix(_PREFIX): tensor for name, tensor in weights if name.startswith(_PREFIX)}


def export_checkpoint(
    checkpoint: Path,
    folder: Path,
    card: Mapping[str, Any] | None = None,
    weights: Mapping[str, Any] | None = None,
) -> Path:
    """Write a checkpoint's network as a bundle. `card` and `weights` replace those that it holds."""
    content = read_checkpoint(checkpoint)
    label = content["clinmorph"]
    definition = label["recipe"]["model"]["init_args"]["network"]
    arguments = definition.get("init_args", {})
    network = build_network(label["model"], {"_target_": definition["class_path"], **arguments}, checkpoint)
    set_weights(network, weights or network_weights(content), checkpoint)
    parts = {
        "summary": f"A {label['model']} model trained with clinmorph.",
        "compute": f"{content['global_step']} steps.",
        **label["recipe"].get("card", {}),
        **(card or {}),
    }
    return write_bundle(
        folder,
        network,
        model=label["model"],
        input_shape=label["input_shape"],
        recipe=label["recipe"],
        card=Card(**{**parts, "data": tuple(parts.get("data", ()))}),
        arguments=arguments,
        settings=label["settings"],
    )
