"""A loaded bundle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clinmorph.atlas import Atlas, Target, load_atlas
from clinmorph.errors import InputError
from clinmorph.runtime.parallel import run_tasks, thread_count
from clinmorph.zoo.catalogue import ONNX, OWN_ATLAS, WEIGHTS, BundleSource, find_bundle, read_metadata
from clinmorph.zoo.loading import load_network
from clinmorph.zoo.metadata import input_shape_of
from clinmorph.zoo.models import MODELS
from clinmorph.zoo.onnx_files import onnx_session, run_session
from clinmorph.zoo.weights import file_sha256, weights_sha256

if TYPE_CHECKING:
    from torch import nn

_SLICES_A_BATCH = 2  # more would leave the cache, and run slower


@dataclass(frozen=True, eq=False)
class Model:
    """A bundle's weights, with the classes, preprocessing and calibration that belong to them.

    Attributes:
        sha256: of the weights, as a result names them.
        given: a network that runs in place of the bundle's own.
    """

    folder: Path
    metadata: dict[str, Any]
    sha256: str
    device: str = "cpu"
    given: nn.Module | None = None

    @classmethod
    def load(cls, bundle: BundleSource, device: str = "cpu") -> Model:
        """PyTorch is imported only when `network` is first asked for."""
        folder = find_bundle(bundle)
        return cls(folder, read_metadata(folder), file_sha256(folder / WEIGHTS), device)

    @property
    def kind(self) -> str:
        return str(self.metadata["clinmorph"]["model"])

    @property
    def role(self) -> str:
        """The name of the shipped bundle whose place it takes."""
        return MODELS[self.kind].replaces or self.kind

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.metadata["clinmorph"]["settings"])

    @property
    def input_shape(self) -> tuple[int, ...]:
        return input_shape_of(self.metadata)

    def atlas_for(self, target: Target) -> Atlas:
        """The atlas that the network knows. One that was trained to its own refuses any other."""
        if OWN_ATLAS not in self.settings:
            return load_atlas()
        if isinstance(target, Atlas) and target.sha256 == self.settings[OWN_ATLAS]:
            return target
        raise InputError(
            f"The bundle {self.folder} was trained to another atlas, and works with no other. "
            "Give that one's folder as --atlas."
        )

    @cached_property
    def network(self) -> nn.Module:
        return load_network(self.folder, self.device)[0] if self.given is None else self.given

    def with_network(self, network: nn.Module, sha256: str | None = None) -> Model:
        """With a network that the caller built, unless it would do just what the bundle's own files do."""
        sha256 = sha256 or weights_sha256(network, self.folder / WEIGHTS)
        is_hooked = any(part._forward_hooks or part._forward_pre_hooks for part in network.modules())
        is_ours = type(network).__module__.startswith("clinmorph.networks.")
        given = network.eval() if is_hooked or not is_ours or sha256 != self.sha256 else None
        return replace(self, sha256=sha256, device=str(next(network.parameters()).device), given=given)

    def classify_slices(
        self, count: int, inputs_of: Callable[[slice], np.ndarray], keep: Callable[[slice, np.ndarray], None]
    ) -> None:
        """Run a 2D network on `count` slices, a few at a time: float32 in, and uint8 probabilities out.

        Both have their channels last. ONNX Runtime serves where it can, and then each thread takes its own
        slices, as the network is too small to share.
        """
        session = (
            onnx_session(self.folder, self.sha256) if (self.device, self.given) == ("cpu", None) else None
        )

        def classify(first: int) -> None:
            batch = slice(first, min(first + _SLICES_A_BATCH, count))
            keep(batch, self._probabilities(session, np.moveaxis(inputs_of(batch), -1, 1)))

        batches = [partial(classify, first) for first in range(0, count, _SLICES_A_BATCH)]
        if session is not None:
            return run_tasks(batches)
        for batch in batches:
            batch()

    def _probabilities(self, session: Any, image: np.ndarray) -> np.ndarray:
        if session is not None:
            return run_session(session, image, self.folder / ONNX, "probabilities")[0]
        import torch

        from clinmorph.networks.slices import WithProbabilities

        torch.set_num_threads(thread_count())
        with torch.inference_mode():
            return WithProbabilities(self.network)(torch.from_numpy(image).to(self.device))[1].cpu().numpy()
