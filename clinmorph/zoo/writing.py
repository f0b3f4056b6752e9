"""Write a trained network as a complete MONAI bundle."""

from __future__ import annotations

import inspect
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from clinmorph.errors import InputError
from clinmorph.zoo import catalogue
from clinmorph.zoo.card import Card, card_text, data_terms_text, licence_text
from clinmorph.zoo.loading import build_network, set_weights
from clinmorph.zoo.metadata import data_format, description, earlier_versions
from clinmorph.zoo.migration import completed_settings
from clinmorph.zoo.models import MODELS
from clinmorph.zoo.monai_configs import inference_config, train_config
from clinmorph.zoo.onnx_files import write_onnx
from clinmorph.zoo.weights import file_sha256, flat_weights

if TYPE_CHECKING:
    from torch import nn


def write_bundle(
    folder: str | os.PathLike[str],
    network: nn.Module,
    *,
    model: str,
    input_shape: Sequence[int],
    recipe: Mapping[str, Any],
    card: Card,
    arguments: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a bundle whole or not at all. Other files in `folder`, such as checkpoints, stay.

    It is named after the folder. Its changelog goes on from that of the bundle in `folder`, and from that of
    the shipped bundle of its name.

    Args:
        model: the kind of model: a key of `MODELS`.
        input_shape: channels, then the spatial shape, of one input that the network takes.
        recipe: the `clinmorph train` config that made it, as plain values.
        arguments: the network's constructor arguments. The default is its `arguments` attribute, or
            else its attributes of the same names.
        settings: plain values that inference needs, kept as `metadata["clinmorph"]["settings"]`.
        overwrite: replace a file in the way that clinmorph did not write, or that was changed since.
    """
    import torch
    import yaml

    from clinmorph.io.ownership import Output

    folder = Path(folder)
    if model not in MODELS:
        raise InputError(f"{model!r} is not a kind of model. Known: {', '.join(MODELS)}.")
    network_def = network_definition(network, arguments)
    weights = flat_weights(network)
    # Rebuilding it as a reader will proves, before anything is written, that the bundle loads and runs.
    rebuilt = build_network(model, network_def, folder).eval()
    set_weights(rebuilt, weights, folder)
    with torch.no_grad():
        output_shape = rebuilt(torch.zeros(1, *input_shape)).shape[1:]

    name, version = catalogue.as_bundle_name(folder.resolve().name), card.version or "0.1.0"
    earlier = earlier_versions([catalogue.SHIPPED_FOLDER / name, folder], model, version)
    changes = {version: card.summary, **earlier, **card.changelog}

    with Output(folder, "bundle", overwrite).replacing(catalogue.METADATA) as partial:
        (partial / "models").mkdir()
        torch.save(weights, partial / catalogue.WEIGHTS)
        metadata = {
            **description(name, model, card),
            "version": version,
            "changelog": changes,
            "network_data_format": data_format(model, rebuilt, input_shape, output_shape),
            "clinmorph": {
                "format_version": catalogue.FORMAT_VERSION,
                "model": model,
                "method": MODELS[model].method,
                "weights_sha256": file_sha256(partial / catalogue.WEIGHTS),
                "data": card.data,
                "settings": dict(settings or {}),
            },
        }
        metadata["clinmorph"]["settings"] = completed_settings(metadata)
        texts = {
            **config_texts(network_def, metadata),
            catalogue.RECIPE: yaml.safe_dump(_plain(dict(recipe)), sort_keys=False),
            catalogue.CARD: card_text(card, metadata),
            catalogue.DATA_TERMS: data_terms_text(card),
            "LICENSE": licence_text(card),
        }
        for path, text in texts.items():
            (partial / path).parent.mkdir(exist_ok=True)
            (partial / path).write_text(text, encoding="utf-8")
        if MODELS[model].has_onnx:
            write_onnx(partial, rebuilt, input_shape)
    return folder


def config_texts(network_def: dict[str, Any], metadata: dict[str, Any]) -> dict[str, str]:
    """By their paths, the files that MONAI reads."""
    return {
        catalogue.METADATA: _json_text(metadata),
        catalogue.INFERENCE: _json_text(inference_config(network_def, metadata)),
        catalogue.TRAIN: _json_text(train_config(network_def)),
    }


def network_definition(network: nn.Module, arguments: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Its `network_def`. For the default of `arguments`, see `write_bundle`."""
    if arguments is None:
        arguments = getattr(network, "arguments", None)
    if not isinstance(arguments, Mapping):
        arguments = {name: getattr(network, name) for name in inspect.signature(type(network)).parameters}
    return dict(_plain({"_target_": f"{type(network).__module__}.{type(network).__qualname__}", **arguments}))


def _json_text(content: Any) -> str:
    """In ASCII, since MONAI reads it in the locale's encoding."""
    return json.dumps(content, indent=2, default=os.fspath) + "\n"


def _plain(content: Any) -> Any:
    return json.loads(_json_text(content))
