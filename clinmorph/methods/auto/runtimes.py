"""The tissue bundle as a function of arrays: through ONNX Runtime where it can be, or else PyTorch."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from clinmorph.runtime.parallel import thread_count
from clinmorph.zoo.catalogue import ONNX, BundleSource, find_bundle, read_metadata
from clinmorph.zoo.loading import is_replaced, load_network
from clinmorph.zoo.onnx_files import onnx_session, run_session


@dataclass(frozen=True)
class Classifier:
    """`run` takes float32 slices and gives uint8 probabilities, both with channels last."""

    run: Callable[[np.ndarray], np.ndarray]
    channels: int
    weights_sha256: str
    versions: dict[str, str]
    takes_one_thread: bool = False


def load_classifier(bundle: BundleSource, device: str) -> Classifier:
    folder = find_bundle(bundle)
    suits = str(device) == "cpu" and read_metadata(folder)["clinmorph"]["model"] == "tissue"
    return (suits and not is_replaced(folder) and _with_onnx(folder)) or _with_torch(bundle, device)


def _with_onnx(folder: Path) -> Classifier | None:
    if (loaded := onnx_session(folder)) is None:
        return None
    session, sha256 = loaded

    def run(slices: np.ndarray) -> np.ndarray:
        return run_session(session, np.moveaxis(slices, -1, 1), folder / ONNX, "probabilities")[0]

    versions = {"onnxruntime": sys.modules["onnxruntime"].__version__, "torch": _installed_torch()}
    return Classifier(run, session.get_inputs()[0].shape[1], sha256, versions, takes_one_thread=True)


def _with_torch(bundle: BundleSource, device: str) -> Classifier:
    import torch

    from clinmorph.networks.tissue import WithProbabilities

    torch.set_num_threads(thread_count())
    network, _, sha256 = load_network(bundle, device, model="tissue")
    whole = WithProbabilities(network)

    def run(slices: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            return whole(torch.from_numpy(slices).to(device).permute(0, 3, 1, 2))[1].cpu().numpy()

    return Classifier(run, len(network.input_names), sha256, {"torch": str(torch.__version__)})  # type: ignore[arg-type]


def _installed_torch() -> str:
    """A default result has always named it."""
    from importlib.metadata import version

    return version("torch")
