"""The files of the cache, which hold items after the slow transforms."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import safetensors.torch
from monai.data import MetaTensor

from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.io.atomic import whole_file
from data_prep.base import Changes, Item
from data_prep.volumes import as_array, as_volume, grid_of

# Part of every cached file's name, so that a cache of another format is never read.
CACHE_VERSION = 3

_AFFINE = ".affine"

Sample = dict[str, np.ndarray]


def fingerprint(paths: Iterable[Path], *settings: Any) -> str:
    """A name that changes with the files' content and the settings. Checkpoints store it, so it is fixed."""
    digest = hashlib.sha256(json.dumps([1, *settings]).encode())
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        for file in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:24]


def write_sample(path: Path, sample: Sample) -> None:
    arrays = {name: np.asarray(values, order="C") for name, values in sample.items()}
    with whole_file(path) as partial:
        partial.write_bytes(safetensors.numpy.save(arrays))


def read_sample(path: Path) -> Sample:
    """Through PyTorch, which maps the file, copy on write. NumPy's reader would copy all of it first."""
    return {name: tensor.numpy() for name, tensor in safetensors.torch.load_file(path).items()}


def as_arrays(item: Item) -> Sample:
    """An item's volumes and arrays, ready to be stored."""
    if "head" in item:
        raise InputError("A chain that has SplitTissuesd needs RandSlabsd after it, to cut the slices.")
    arrays = {str(key): value for key, value in item.items() if isinstance(value, np.ndarray)}
    for key, value in item.items():
        if isinstance(value, MetaTensor):
            arrays |= {str(key): as_array(value), f"{key}{_AFFINE}": grid_of(value).affine}
    return arrays


def as_item(arrays: Sample) -> Changes:
    item: Changes = {}
    for key, value in arrays.items():
        if f"{key}{_AFFINE}" in arrays:
            item[key] = as_volume(value, Grid(value.shape[1:], arrays[f"{key}{_AFFINE}"]))
        elif not key.endswith(_AFFINE):
            item[key] = value
    return item
