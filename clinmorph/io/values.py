"""What an image's numbers are: label ids, a mask, probabilities, or Hounsfield units."""

from typing import NamedTuple

import numpy as np

from clinmorph.errors import InputError

_LABEL_ROUNDING = 0.01  # a scale factor leaves ids slightly off
_MASK_OVERSHOOT = 0.05
_FEW_IDS = 8  # no image has so few grey values
_MOST_SAMPLES = 100_000
# Cohesion is 0.03 in a scan, up to 0.35 in a smooth ramp, and 0.7 in an anatomical label map (0.3 if coarse).
_COHESION_OF_REGIONS, _LEAST_COHESION = 0.4, 0.12
_FULL_SCALES = (100, 255, 1000, 10_000, 32_767, 65_535)
_AIR_HU, _FAT_HU, _BRAIN_HU = -900, -500, (0, 100)


def label_ids(name: str, data: np.ndarray) -> np.ndarray:
    """As exact integers. NaN is background."""
    data = data.astype(np.uint8) if data.dtype == np.bool_ else data
    if data.dtype.kind == "f":
        values = np.where(np.isnan(data), 0, data)
        if not _are_whole(values):
            raise InputError(f"{name} is not a label map: it holds values that are not whole numbers.")
        data = np.rint(values)
        low, high = float(data.min()), float(data.max())
        data = data.astype(
            np.uint8 if low >= 0 and high < 256 else np.int32 if max(-low, high) < 2**31 else np.int64
        )
    return np.ascontiguousarray(data)


def is_label_map(data: np.ndarray) -> bool:
    """Whether it holds whole numbers that name regions, and not grey values that vary from voxel to voxel."""
    if data.dtype.kind == "f":
        values = np.where(np.isnan(data), 0, data)
        if not _are_whole(values) or (values.any() and np.abs(values).max() < 0.5):
            return False
        data = np.rint(values)
    texture = _texture(data)
    has_edges = texture.cohesion > _LEAST_COHESION and texture.jump > max(3, texture.id_count / 16)
    return texture.id_count <= _FEW_IDS or texture.cohesion > _COHESION_OF_REGIONS or has_edges


def mask_values(name: str, data: np.ndarray) -> np.ndarray:
    """Float32 from 0 to 1: fractions as they are, regions as 1, and whole-number probabilities scaled."""
    mask = np.nan_to_num(np.asarray(data, np.float32))
    low, high = mask.min(), mask.max()
    if low >= -_MASK_OVERSHOOT and high <= 1 + _MASK_OVERSHOOT:
        return mask.clip(0, 1)
    if low >= -_MASK_OVERSHOOT and _are_whole(mask):
        ids = np.rint(mask)
        is_full_scale, cohesion = ids.max() in _FULL_SCALES, _texture(ids).cohesion
        if is_label_map(ids) and cohesion > _LEAST_COHESION:
            # Coarse steps such as 0, 128 and 255 may be either, if they touch as the rings of a blur do.
            has_steps = ((ids > high / 10) & (ids < ids.max())).any()
            if not (is_full_scale and has_steps) or cohesion == 1:
                return (ids > 0).astype(np.float32)
        elif is_full_scale and np.count_nonzero(ids) < ids.size / 10:  # more is a scan in 8 bits
            return ids / ids.max()
    raise InputError(
        f"{name} is not a mask as it stands: its values run from {low:g} to {high:g}, and may be an image, "
        "labels, or probabilities on some scale. Save it with 1 inside and 0 outside, or with probabilities "
        "from 0 to 1."
    )


def is_in_hounsfield_units(data: np.ndarray) -> bool:
    """Whether air near -1000 surrounds water-like tissue. In MRI with negative values, the air is 0."""
    faces = np.concatenate([data.take([0, -1], axis).ravel() for axis in range(data.ndim)])
    middle = data[tuple(slice(size // 3, size - size // 3) for size in data.shape)]
    tissue = middle[middle > _FAT_HU]
    low, high = _BRAIN_HU
    return bool((faces < _AIR_HU).mean() > 0.25 and tissue.size and low <= np.median(tissue) <= high)


def _are_whole(values: np.ndarray) -> bool:
    return float(np.abs(values).max()) < 2**63 and bool(
        np.abs(values - np.rint(values)).max() <= _LABEL_ROUNDING
    )


class _Texture(NamedTuple):
    """Of the voxels that are not 0, and their neighbours that are not either.

    Attributes:
        cohesion: for the median value, the share of its neighbours that have it too.
        jump: how many values lie, typically, between two neighbours that differ.
    """

    id_count: int
    cohesion: float
    jump: float


def _texture(ids: np.ndarray) -> _Texture:
    inside = np.flatnonzero(ids)
    if len(inside) > _MOST_SAMPLES:
        inside = np.random.default_rng(0).choice(inside, _MOST_SAMPLES)
    padded, axes = np.pad(ids, 1), np.eye(ids.ndim, dtype=int)
    places = np.array(np.unravel_index(inside, ids.shape)) + 1
    neighbours = np.array([padded[tuple(places + step[:, None])] for step in (*axes, *-axes)])
    own = padded[tuple(places)]
    values, ranks = np.unique_inverse(own)
    jumps = np.abs(values.searchsorted(neighbours) - ranks)[(neighbours != own) & (neighbours != 0)]
    if not jumps.size:
        return _Texture(len(values), 1, 0)
    same, touching = (np.bincount(ranks, kind.sum(axis=0)) for kind in (neighbours == own, neighbours != 0))
    shares = np.divide(same, touching, out=np.ones(len(values)), where=touching > 0)
    return _Texture(len(values), float(np.median(shares)), float(np.median(jumps)))
