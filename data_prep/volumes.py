"""Between MONAI's MetaTensor and the library's values. Internal."""

import numpy as np
import torch
from monai.data import MetaTensor

from clinmorph.geometry import Grid, Scan


def grid_of(volume: MetaTensor) -> Grid:
    if not isinstance(volume, MetaTensor) or volume.ndim != 4 or volume.shape[0] != 1:
        raise ValueError(
            f"A MetaTensor of shape (1, X, Y, Z) is needed, not a {type(volume).__name__} of "
            f"{tuple(volume.shape)}. Load it with `LoadImaged(ensure_channel_first=True)`."
        )
    return Grid(tuple(volume.shape[1:]), volume.affine.cpu().numpy())


def as_scan(volume: MetaTensor) -> Scan:
    grid = grid_of(volume)
    return Scan(volume.as_tensor()[0].cpu().numpy(), grid)


def as_labels(volume: MetaTensor) -> np.ndarray:
    """Integer ids, also from the floats that MONAI's loader gives."""
    labels = volume.as_tensor()[0].cpu().numpy()
    return np.rint(labels).astype(np.int64) if labels.dtype.kind == "f" else labels


def as_volume(data: np.ndarray, grid: Grid) -> MetaTensor:
    return MetaTensor(torch.from_numpy(np.ascontiguousarray(data))[None], affine=torch.tensor(grid.affine))
