"""Write a trained network as a complete MONAI bundle."""

from __future__ import annotations

import hashlib
import inspect
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from clinmorph._version import __version__
from clinmorph.errors import InputError
from clinmorph.zoo import catalogue
from clinmorph.zoo.card import DATA_SETS, Card, card_text, data_terms_text, licence_text, version_numbers
from clinmorph.zoo.loading import build_network, set_weights
from clinmorph.zoo.models import MODELS
from clinmorph.zoo.monai_configs import inference_config, train_config

if TYPE_CHECKING:
    from torch import nn

MONAI_SCHEMA = (
    "https://github.com/Project-MONAI/MONAI-extra-test-data/releases/download/0.8.1/meta_schema_20240725.json"
)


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
    name: str | None = None,
    version: str | None = None,
    changelog: Mapping[str, str] | None = None,
) -> Path:
    """Write a bundle whole or not at all. Other files in `folder`, such as checkpoints, stay.

    Args:
        model: the kind of model: sparsevm, voxelmorph, flowreg_a, flowreg_o or tissue.
        input_shape: channels, then the spatial shape, of one input that the network takes.
        recipe: the `clinmorph train` config that made it, as plain values.
        arguments: the network's constructor arguments. The default is its `arguments` attribute, or
            else its attributes of the same names.
        settings: plain values that inference needs, kept as `metadata["clinmorph"]["settings"]`.
        name: the default is the folder's.
        version: the default is the card's, or else that of the recipe's card, or else 0.1.0.
        changelog: version to description, added to the card's. `version` is added if it is missing, and so
            are the earlier versions of the bundle in `folder` and of the shipped bundle of this name.
    """
    import torch
    import yaml

    from clinmorph.io.atomic import whole_folder

    folder = Path(folder)
    if model not in MODELS:
        raise InputError(f"{model!r} is not a kind of model. Known: {', '.join(MODELS)}.")
    target = f"{type(network).__module__}.{type(network).__qualname__}"
    network_def = _plain({"_target_": target, **(_arguments(network) if arguments is None else arguments)})
    weights = {
        key: (tensor.float() if tensor.is_floating_point() else tensor)
        .detach()
        .to("cpu", memory_format=torch.contiguous_format, copy=True)
        for key, tensor in network.state_dict().items()
    }
    # Rebuilding it as a reader will proves, before anything is written, that the bundle loads and runs.
    rebuilt = build_network(model, network_def, folder).eval()
    set_weights(rebuilt, weights, folder)
    with torch.no_grad():
        output_shape = rebuilt(torch.zeros(1, *input_shape)).shape[1:]

    name = name or catalogue.as_bundle_name(folder.resolve().name)
    version = version or card.version or recipe.get("card", {}).get("version") or "0.1.0"
    earlier = _earlier_versions([catalogue.SHIPPED_FOLDER / name, folder], model, version)
    changes = {version: card.summary, **earlier, **card.changelog, **(changelog or {})}

    with whole_folder(folder, marker=catalogue.METADATA, stale=["models/model.ts"]) as partial:
        (partial / "models").mkdir()
        torch.save(weights, partial / catalogue.WEIGHTS)
        metadata = {
            **_description(name, model, card),
            "version": version,
            "changelog": changes,
            "network_data_format": {
                "inputs": {"image": _tensor_format("image", MODELS[model].inputs, input_shape)},
                "outputs": {"pred": _tensor_format("prediction", MODELS[model].outputs, output_shape)},
            },
            "clinmorph": {
                "format_version": catalogue.FORMAT_VERSION,
                "model": model,
                "method": MODELS[model].method,
                "weights_sha256": hashlib.sha256((partial / catalogue.WEIGHTS).read_bytes()).hexdigest(),
                "data": card.data,
                "settings": dict(settings or {}),
            },
        }
        texts = {
            catalogue.METADATA: _json_text(metadata),
            catalogue.INFERENCE: _json_text(inference_config(network_def)),
            catalogue.TRAIN: _json_text(train_config(network_def)),
            catalogue.RECIPE: yaml.safe_dump(_plain(dict(recipe)), sort_keys=False),
            catalogue.CARD: card_text(card, metadata),
            catalogue.DATA_TERMS: data_terms_text(card),
            "LICENSE": licence_text(card),
        }
        for path, text in texts.items():
            (partial / path).parent.mkdir(exist_ok=True)
            (partial / path).write_text(text, encoding="utf-8")
    return folder


def _arguments(network: nn.Module) -> Mapping[str, Any]:
    stored = getattr(network, "arguments", None)
    if isinstance(stored, Mapping):
        return stored
    return {name: getattr(network, name) for name in inspect.signature(type(network)).parameters}


def _earlier_versions(bundles: Sequence[Path], model: str, version: str) -> dict[str, str]:
    """Newest first, from those of `bundles` that hold the same kind of model."""
    entries: dict[str, str] = {}
    for bundle in bundles:
        with suppress(InputError):
            metadata = catalogue.read_metadata(bundle)
            if metadata["clinmorph"]["model"] == model and isinstance(metadata.get("changelog"), dict):
                entries |= metadata["changelog"]
    numbers = {key: version_numbers(key) or () for key in (*entries, version)}
    newest_first = sorted(entries, key=numbers.__getitem__, reverse=True)
    return {key: entries[key] for key in newest_first if numbers[key] < numbers[version]}


def _description(name: str, model: str, card: Card) -> dict[str, Any]:
    return {
        "schema": MONAI_SCHEMA,
        "name": name,
        "task": MODELS[model].task,
        "description": card.summary,
        "authors": "The clinmorph project",
        "copyright": "See LICENSE and docs/data_license.txt",
        "data_source": "; ".join(DATA_SETS[data] for data in card.data) or "See docs/data_license.txt",
        "data_type": "nibabel",
        "intended_use": "Research only. Not a medical device.",
        "references": MODELS[model].references,
        "monai_version": installed_version("monai"),
        "pytorch_version": installed_version("torch").split("+")[0],
        "numpy_version": installed_version("numpy"),
        "required_packages_version": {"clinmorph": __version__},
    }


def _tensor_format(kind: str, meaning: str, shape: Sequence[int]) -> dict[str, Any]:
    return {
        "type": kind,
        "format": meaning,
        "modality": "MR",
        "num_channels": shape[0],
        "spatial_shape": list(shape[1:]),
        "dtype": "float32",
        "value_range": [],
        "is_patch_data": False,
        "channel_def": {str(channel): f"channel {channel}" for channel in range(shape[0])},
    }


def _json_text(content: Any) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False, default=os.fspath) + "\n"


def _plain(content: Any) -> Any:
    return json.loads(_json_text(content))
