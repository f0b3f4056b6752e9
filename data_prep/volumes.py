"""Between MONAI's MetaTensor and the library's values."""

import numpy as np
import torch
from monai.data import MetaTensor

from clinmorph.geometry import Grid, Mapping, Scan


def grid_of(volume: MetaTensor) -> Grid:
    if not isinstance(volume, MetaTensor) or volume.ndim != 4:
        raise ValueError(
            f"A MetaTensor of shape (1, X, Y, Z) is needed, not a {type(volume).__name__} of "
            f"{tuple(np.shape(volume))}. Load it with `LoadImaged(ensure_channel_first=True)`."
        )
    return Grid(tuple(volume.shape[1:]), volume.meta["affine"].cpu().numpy())


def as_array(volume: MetaTensor) -> np.ndarray:
    """The voxels, channels first. They may be shared with `volume`, so they are never changed in place."""
    return volume.as_tensor().detach().cpu().numpy()


def as_scan(volume: MetaTensor) -> Scan:
    grid = grid_of(volume)
    if volume.shape[0] != 1:
        raise ValueError(f"A scan has one channel, not shape {tuple(volume.shape)}.")
    return Scan(as_array(volume)[0], grid)


def as_labels(volume: MetaTensor) -> np.ndarray:
    """Integer ids, also from the floats that MONAI's loader gives."""
    labels = as_array(volume)[0]
    return np.rint(labels).astype(np.int64) if labels.dtype.kind == "f" else labels


def as_volume(data: np.ndarray, grid: Grid, like: MetaTensor | None = None) -> MetaTensor:
    """One channel of shape `grid.shape`, or several with the channels first.

    It takes the file name and the history of `like`, which `SaveImaged` and `Invertd` need.
    """
    channels = np.ascontiguousarray(data)[None] if data.ndim == grid.ndim else data
    meta, history = ({}, []) if like is None else (like.meta, like.applied_operations)
    meta = {**meta, "affine": torch.tensor(grid.affine)}
    return MetaTensor(channels, meta=meta, applied_operations=list(history), spatial_ndim=grid.ndim)


def as_field(mapping: Mapping, grid: Grid) -> MetaTensor:
    """A mapping as three channels: its world displacement in millimetres."""
    return as_volume(np.moveaxis(mapping.displacement_mm(grid), -1, 0), grid)


def as_mapping(field: MetaTensor) -> Mapping:
    return Mapping.from_displacement(grid_of(field), np.moveaxis(as_array(field), 0, -1))
