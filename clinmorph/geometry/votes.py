"""Compiled kernels, as in `kernels`, for label maps. Ids are voted on, and never blended."""

import numpy as np

from clinmorph.geometry.kernels import (
    _BATCH,
    _find_cells,
    _found_cell,
    _is_inside,
    _value_in,
    apply_matrix,
    bracket,
)
from clinmorph.runtime import lanes
from clinmorph.runtime.parallel import inline_kernel, kernel


@kernel
def sample_labels(
    points: np.ndarray,
    labels: np.ndarray,
    probabilities: np.ndarray,
    classes: np.ndarray,
    to_voxel: np.ndarray,
    out: np.ndarray,
) -> None:
    """The label with the largest trilinear weight among the eight neighbours.

    If `classes` is not empty, it gives each id's channel of `probabilities`, and the likeliest class
    among the neighbours wins first.
    """
    flat, chances, channels = labels.reshape(-1), probabilities.reshape(-1), probabilities.shape[3]
    offsets, weights = np.empty((5, _BATCH), np.int64), np.empty((3, _BATCH), np.float32)
    # Only the cells whose corners differ are voted on. They are packed, so that the vote is vectorised.
    mixed, fractions = np.empty(_BATCH, np.uint64), np.zeros((3, _BATCH), np.float32)
    ids, leads = np.zeros((8, _BATCH), labels.dtype), np.zeros((8, _BATCH), np.float32)
    winners = np.empty(_BATCH, np.float32)
    for first in range(0, len(points), _BATCH):
        batch, found, count = points[first : first + _BATCH], out[first : first + _BATCH], 0
        _find_cells(batch, to_voxel, (*labels.shape, 1), offsets, weights)
        for n in range(len(batch)):
            if offsets[4, n]:
                cell = _found_cell(offsets, weights, n)
                label, differences = _corner_in(flat, cell, 0), 0
                for c in range(1, 8):
                    differences |= _corner_in(flat, cell, c) ^ label
                found[n], mixed[np.uint64(count)] = label, n
                count += differences != 0
        for m in range(count):
            at, step_x, step_y, step_z, wx, wy, wz = cell = _found_cell(offsets, weights, mixed[m])
            fractions[0, m], fractions[1, m], fractions[2, m] = wx, wy, wz
            for c in range(8):
                ids[c, m] = _corner_in(flat, cell, c)
            if not len(classes):
                continue
            wide = at * channels, step_x * channels, step_y * channels, step_z * channels, wx, wy, wz
            for c in range(8):
                is_new = c == 0 or ids[c, m] != ids[c - 1, m]
                leads[c, m] = 100 * _value_in(chances, wide, np.int64(classes[ids[c, m]])) if is_new else 0
        for m in range(0, count, lanes.WIDTH):
            lanes.store(winners, m, _winning_corners(ids, fractions, leads, m))
        for m in range(count):
            found[mixed[m]] = ids[np.uint64(winners[m]), m]


@inline_kernel
def _corner_in(flat: np.ndarray, cell: tuple, corner: int) -> int:
    first, step_x, step_y, step_z = cell[:4]
    return flat[np.uint64(first + corner // 4 * step_x + corner // 2 % 2 * step_y + corner % 2 * step_z)]


@inline_kernel
def _winning_corners(ids: np.ndarray, fractions: np.ndarray, leads: np.ndarray, first: int) -> lanes.Lanes:
    """For sixteen cells, a corner whose id has the most weight, counted from that corner's lead."""
    wx, wy = lanes.load(fractions, first), lanes.load(fractions, _BATCH + first)
    wz, most, winners = lanes.load(fractions, 2 * _BATCH + first), lanes.tile((0.0,)), lanes.tile((0.0,))
    for c in range(8):
        votes = lanes.load(leads, c * _BATCH + first)
        for other in range(8):
            is_same = lanes.are_equal(ids, c * _BATCH + first, other * _BATCH + first)
            votes = votes + _corner_weight(other, wx, wy, wz) * is_same
        winners, most = lanes.where_at_least(most, votes, winners, c), lanes.maximum(votes, most)
    return winners


@kernel
def add_label_votes(points: np.ndarray, columns: np.ndarray, to_voxel: np.ndarray, votes: np.ndarray) -> None:
    """Add each neighbour's trilinear weight to the column of (N, labels) `votes` that it names."""
    for n in range(len(points)):
        x, y, z = apply_matrix(to_voxel, points[n, 0], points[n, 1], points[n, 2])
        if _is_inside(columns.shape, x, y, z):
            i0, i1, wx = bracket(x, columns.shape[0])
            j0, j1, wy = bracket(y, columns.shape[1])
            k0, k1, wz = bracket(z, columns.shape[2])
            for c in range(8):
                column = columns[i1 if c & 4 else i0, j1 if c & 2 else j0, k1 if c & 1 else k0]
                votes[n, column] += _corner_weight(c, wx, wy, wz)


@inline_kernel
def _corner_weight(corner: int, wx: float, wy: float, wz: float) -> float:
    return (wx if corner & 4 else 1 - wx) * (wy if corner & 2 else 1 - wy) * (wz if corner & 1 else 1 - wz)
