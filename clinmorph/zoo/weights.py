"""A network's weights as a bundle stores them, and the hash by which a result names them."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from clinmorph.errors import InputError
from clinmorph.zoo.catalogue import WEIGHTS

if TYPE_CHECKING:
    from torch import Tensor, nn


def flat_weights(network: nn.Module) -> dict[str, Tensor]:
    import torch

    return {
        key: (tensor.float() if tensor.is_floating_point() else tensor)
        .detach()
        .to("cpu", memory_format=torch.contiguous_format, copy=True)
        for key, tensor in network.state_dict().items()
    }


def weights_sha256(network: nn.Module, checkpoint: str | os.PathLike[str] | None) -> str:
    """The hash of `checkpoint` if it holds these very weights, or else that of a bundle's file of them."""
    import torch

    weights = flat_weights(network)
    if checkpoint is not None:
        with suppress(Exception):  # whatever else the file is, it is not where the weights came from
            stored = torch.load(checkpoint, map_location="cpu", weights_only=True)
            stored = stored.get("model", stored)  # as MONAI's CheckpointSaver writes several objects
            if all(torch.equal(stored[key].to(tensor.dtype), tensor) for key, tensor in weights.items()):
                return file_sha256(Path(checkpoint))
    with TemporaryDirectory() as scratch:
        path = Path(scratch, Path(WEIGHTS).name)  # the name is written into the file
        torch.save(weights, path)
        return file_sha256(path)


def file_sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
