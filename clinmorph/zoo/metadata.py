"""The parts of `configs/metadata.json` that MONAI's bundle specification defines."""

from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Any

from clinmorph._version import __version__
from clinmorph.errors import InputError
from clinmorph.zoo.card import DATA_SETS, Card, version_numbers
from clinmorph.zoo.catalogue import read_metadata
from clinmorph.zoo.models import MODELS

MONAI_SCHEMA = (
    "https://github.com/Project-MONAI/MONAI-extra-test-data/releases/download/0.8.1/meta_schema_20240725.json"
)


def description(name: str, model: str, card: Card) -> dict[str, Any]:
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


def earlier_versions(bundles: Sequence[Path], model: str, version: str) -> dict[str, str]:
    """Changelog entries, newest first, from those of `bundles` that hold the same kind of model."""
    entries: dict[str, str] = {}
    for bundle in bundles:
        with suppress(InputError):
            metadata = read_metadata(bundle)
            if metadata["clinmorph"]["model"] == model and isinstance(metadata.get("changelog"), dict):
                entries |= metadata["changelog"]
    numbers = {key: version_numbers(key) or () for key in (*entries, version)}
    newest_first = sorted(entries, key=numbers.__getitem__, reverse=True)
    return {key: entries[key] for key in newest_first if numbers[key] < numbers[version]}


def data_format(
    model: str, network: object, input_shape: Sequence[int], output_shape: Sequence[int]
) -> dict[str, Any]:
    kind = MODELS[model]
    inputs = getattr(network, "input_names", kind.input_names[: input_shape[0]])
    outputs = getattr(network, "output_names", kind.output_names)
    image = {"type": "image", "format": "magnitude", "modality": "MR", "description": kind.inputs}
    pred = dict(
        zip(("type", "format"), kind.output_form, strict=True), modality="n/a", description=kind.outputs
    )
    return {
        "inputs": {"image": image | _tensor_format(input_shape, inputs, kind.input_range)},
        "outputs": {"pred": pred | _tensor_format(output_shape, outputs, ())},
    }


def input_shape_of(metadata: dict[str, Any]) -> tuple[int, ...]:
    image = metadata["network_data_format"]["inputs"]["image"]
    return image["num_channels"], *image["spatial_shape"]


def _tensor_format(shape: Sequence[int], names: Sequence[str], values: Sequence[float]) -> dict[str, Any]:
    if len(names) != shape[0]:
        raise InputError(f"The network has {shape[0]} channels, but names for {len(names)}: {list(names)}.")
    return {
        "num_channels": shape[0],
        "spatial_shape": list(shape[1:]),
        "dtype": "float32",
        "value_range": list(values),
        "is_patch_data": False,
        "channel_def": {str(channel): name for channel, name in enumerate(names)},
    }
