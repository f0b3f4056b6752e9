"""Check a bundle without running any code from it."""

from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.zoo import catalogue
from clinmorph.zoo.loading import load_network
from clinmorph.zoo.metadata import input_shape_of
from clinmorph.zoo.models import MODELS
from clinmorph.zoo.onnx_files import check_onnx
from clinmorph.zoo.weights import file_sha256

STAND_IN_SCHEMA = Path(__file__).parent / "stand_in_schema.json"
ZOO_FILE_LIMIT_BYTES = 25_000_000
_MAX_TEST_VALUES = 50_000_000


def verify_bundle(bundle: catalogue.BundleSource) -> list[str]:
    """Raise if the bundle is incomplete, altered or unusable. Return what else would keep it out of a zoo."""
    folder = catalogue.find_bundle(bundle)
    metadata = catalogue.read_metadata(folder)
    for file in catalogue.BUNDLE_FILES:
        if not (folder / file).is_file():
            raise InputError(f"{folder / file} is missing.")
    _check_schema(metadata, folder / catalogue.METADATA)
    digest, stated = file_sha256(folder / catalogue.WEIGHTS), metadata["clinmorph"].get("weights_sha256")
    if digest != stated:
        raise InputError(
            f"{folder / catalogue.WEIGHTS} has SHA-256 {digest}, but the metadata states {stated}."
        )
    network_def = catalogue.read_json(folder / catalogue.INFERENCE).get("network_def")
    if catalogue.read_json(folder / catalogue.TRAIN).get("network_def") != network_def:
        raise InputError(f"{folder / catalogue.TRAIN} and {catalogue.INFERENCE} define different networks.")
    _check_network(folder, metadata["network_data_format"])
    if MODELS[metadata["clinmorph"]["model"]].has_onnx and (folder / catalogue.ONNX).is_file():
        check_onnx(folder, load_network(folder)[0], input_shape_of(metadata))
    return [
        f"{file} is over 25 MB, the most that MONAI's model zoo keeps in its repository."
        for file in catalogue.files_of(folder)
        if (folder / file).stat().st_size > ZOO_FILE_LIMIT_BYTES
    ]


def _check_schema(metadata: dict[str, Any], path: Path) -> None:
    import jsonschema

    try:
        jsonschema.validate(metadata, catalogue.read_json(STAND_IN_SCHEMA))
    except jsonschema.ValidationError as error:
        raise InputError(
            f"{path} breaks the bundle specification at {error.json_path}: {error.message}."
        ) from error
    if metadata["version"] not in metadata["changelog"]:
        raise InputError(f"{path} has no changelog entry for its version, {metadata['version']}.")


def _check_network(folder: Path, formats: dict[str, Any]) -> None:
    import torch

    network = load_network(folder)[0]
    taken, given = (
        (1, entry["num_channels"], *entry["spatial_shape"])
        for entry in (formats["inputs"]["image"], formats["outputs"]["pred"])
    )
    try:
        if torch.Size(taken).numel() > _MAX_TEST_VALUES:
            raise ValueError("it is too large")
        with torch.no_grad():
            output = network(torch.rand(taken, generator=torch.Generator().manual_seed(0)))
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"The network of {folder} cannot take its stated input, {taken}: {reason}"
        ) from error
    if output.shape != given:
        raise InputError(
            f"The network of {folder} gives shape {tuple(output.shape)}, not the stated {given}."
        )
    if not output.isfinite().all():
        raise InputError(f"The network of {folder} gives values that are not finite.")
