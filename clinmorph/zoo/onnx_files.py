"""A 2D network's ONNX file, which runs on the CPU without PyTorch's two seconds of import.

The file records which weights it was made from. If it is missing, or `model.pt` has been replaced, PyTorch
runs instead, as it does on a GPU.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clinmorph.errors import InputError
from clinmorph.zoo import catalogue
from clinmorph.zoo.weights import file_sha256

if TYPE_CHECKING:
    from torch import nn

_SOURCE_KEY = "clinmorph_source"
_STANDARD_DOMAINS = ("", "ai.onnx")
_TOLERANCE = 2e-3  # of the largest score


def write_onnx(folder: Path, network: nn.Module, input_shape: Sequence[int]) -> None:
    """From `image` to `pred`, and to `probabilities` as bytes. `folder` already holds the weights."""
    import onnx
    import torch

    from clinmorph.networks.slices import WithProbabilities

    exported, free = io.BytesIO(), {0: "batch", 2: "height", 3: "width"}
    with warnings.catch_warnings(action="ignore"):  # the tracer is deprecated, but needs no ONNX Script
        torch.onnx.export(
            WithProbabilities(network).eval(),
            (torch.zeros(1, *input_shape),),
            exported,  # type: ignore[arg-type]
            input_names=["image"],
            output_names=["pred", "probabilities"],
            dynamic_axes={"image": free, "pred": free, "probabilities": dict(enumerate(free.values()))},
            opset_version=17,
            dynamo=False,
        )
    model = onnx.load_from_string(exported.getvalue())
    onnx.helper.set_model_props(
        model, {_SOURCE_KEY: _source(folder, file_sha256(folder / catalogue.WEIGHTS))}
    )
    (folder / catalogue.ONNX).write_bytes(model.SerializeToString())


def onnx_session(folder: Path, sha256: str) -> Any:
    """A session that runs on its caller's thread. None without an ONNX file of the weights with this hash."""
    path = folder / catalogue.ONNX
    if not path.is_file():
        return None
    status = path.stat()
    session = _session(path, (status.st_ino, status.st_size, status.st_ctime_ns))
    is_current = session.get_modelmeta().custom_metadata_map.get(_SOURCE_KEY) == _source(folder, sha256)
    return session if is_current else None


def run_session(session: Any, image: np.ndarray, source: object, *outputs: str) -> list[np.ndarray]:
    try:
        return list(session.run(outputs, {"image": np.ascontiguousarray(image)}))
    except Exception as error:  # the runtime's own classes share no base
        raise InputError(f"{source} cannot be run: {_first_line(error)}") from error


def check_onnx(folder: Path, network: nn.Module, input_shape: Sequence[int]) -> None:
    """Raise unless the ONNX file gives what the network does."""
    import torch

    from clinmorph.networks.slices import WithProbabilities

    path, session = folder / catalogue.ONNX, onnx_session(folder, file_sha256(folder / catalogue.WEIGHTS))
    advice = "Delete it, and the bundle runs through PyTorch."
    if session is None:
        raise InputError(f"{path} was made from other weights than {catalogue.WEIGHTS}. {advice}")
    # Of another batch and size than those traced, and new each time, so that no file can know the test.
    image = np.random.default_rng().random((2, input_shape[0], 40, 56), np.float32)
    with torch.no_grad():
        expected = [part.numpy() for part in WithProbabilities(network)(torch.from_numpy(image))]
    found = run_session(session, image, path, "pred", "probabilities")
    limits = _TOLERANCE * max(np.abs(expected[0]).max(), 1), 2
    for ours, theirs, limit in zip(expected, found, limits, strict=True):
        if theirs.shape != ours.shape or not np.abs(theirs - ours.astype(np.float32)).max() <= limit:
            raise InputError(f"{path} and {catalogue.WEIGHTS} give different results. {advice}")


def _source(folder: Path, sha256: str) -> str:
    """One hash of the weights together with the network's definition."""
    definition = catalogue.read_json(folder / catalogue.INFERENCE).get("network_def")
    return hashlib.sha256(json.dumps([sha256, definition], sort_keys=True).encode()).hexdigest()


@lru_cache(maxsize=4)
def _session(path: Path, stamp: object) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read once, as it is imported
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    content = path.read_bytes()
    # Shipped files are as trusted as this code, and a test checks them. Importing `onnx` would slow each run.
    if not path.is_relative_to(catalogue.SHIPPED_FOLDER):
        refuse_outside_parts(content, path)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    options.add_session_config_entry("session.load_model_format", "ONNX")
    try:
        return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise InputError(f"{path} cannot be loaded: {_first_line(error)}") from error


def refuse_outside_parts(content: bytes, source: object) -> None:
    """Only standard operators, and only data that the file itself holds."""
    import onnx
    from google.protobuf.message import DecodeError

    try:
        model = onnx.load_from_string(content)
    except DecodeError as error:
        raise InputError(f"{source} is damaged, or is no ONNX file.") from error
    for part in _parts(model):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            raise InputError(f"{source} points at data outside itself, so it is not loaded.")
        is_foreign = isinstance(part, onnx.NodeProto | onnx.OperatorSetIdProto) and (
            part.domain not in _STANDARD_DOMAINS
            or (isinstance(part, onnx.NodeProto) and not onnx.defs.has(part.op_type))
        )
        if is_foreign or isinstance(part, onnx.FunctionProto):
            raise InputError(f"{source} uses a custom operator, so it is not loaded.")


def _parts(message: Any) -> Iterator[Any]:
    """A protobuf message and all within it. Tensors and nodes also hide in attributes and subgraphs."""
    yield message
    for field, value in message.ListFields():
        if field.type == field.TYPE_MESSAGE:
            for child in [value] if hasattr(value, "ListFields") else value:
                yield from _parts(child)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
