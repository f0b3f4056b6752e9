"""The alpha-cut distance from a fuzzy point to an image: a Monte Carlo estimate by KD-tree search.

Distances are in voxels of an isotropic image. They are found for all corners of the cell that holds the
point at once, one corner a lane.
"""

from typing import NamedTuple

import numpy as np

from clinmorph.runtime import lanes
from clinmorph.runtime.lanes import Lanes
from clinmorph.runtime.parallel import inline_kernel, kernel

ALPHA_SAMPLES = 7
GOLDEN_STEP = (5**0.5 - 1) / 2
_PADDING = 4
_FAR = 1e30


class Tree(NamedTuple):
    """An image with its KD-tree (the paper's algorithm 2), whose leaves are blocks of 64 voxels.

    Attributes:
        values: the image, padded. Padding and unknown voxels are NaN, and so belong to no alpha-cut.
        heights: for node i, with children 2i and 2i + 1, the greatest value and the greatest negated one.
        sizes: for each depth, the shape of a node and the axis along which it is split.
    """

    values: np.ndarray
    heights: np.ndarray
    sizes: np.ndarray


def build_tree(image: np.ndarray) -> Tree:
    """`image` is 3D, from 0 to 1 and NaN where unknown. A first axis of length one makes it 2D."""
    leaf = np.array((1, 8, 8) if len(image) == 1 else (4, 4, 4))
    blocks = -(-np.array(image.shape) // leaf)
    before = np.where(leaf > 1, _PADDING, 0)
    values = np.full(blocks * leaf + 2 * before, np.nan, np.float32)
    values[tuple(slice(at, at + n) for at, n in zip(before, image.shape, strict=True))] = image
    body = values[tuple(slice(at, at + n) for at, n in zip(before, blocks * leaf, strict=True))]

    halvings = np.ceil(np.log2(blocks)).astype(int)
    level = np.full((*2**halvings, 2), -np.inf, np.float32)
    for side, (extreme, sign) in enumerate(((np.fmax, 1), (np.fmin, -1))):
        reduced = body
        for axis in range(3):
            runs = (
                reduced[(slice(None),) * axis + (slice(at, None, leaf[axis]),)] for at in range(leaf[axis])
            )
            reduced = extreme.reduce(list(runs))
        level[: blocks[0], : blocks[1], : blocks[2], side] = np.nan_to_num(sign * reduced, nan=-np.inf)

    size, sizes, bit_order = leaf * 2**halvings, [], []
    next_bit = np.cumsum(halvings) - halvings
    for _ in range(halvings.sum()):
        axis = int(np.argmax(np.where(size > leaf, size, 0)))
        sizes.append([*size, axis])
        bit_order.append(next_bit[axis])
        next_bit[axis] += 1
        size[axis] //= 2
    levels = [level.reshape((2,) * (len(bit_order) + 1)).transpose(*bit_order, -1).reshape(-1, 2)]
    while len(levels[-1]) > 1:
        levels.append(np.maximum(levels[-1][::2], levels[-1][1::2]))
    return Tree(values, np.concatenate([levels[-1], *levels[::-1]]), np.array([*sizes, [*size, -1]]))


@inline_kernel
def _corner_offsets(is_flat: bool) -> tuple[Lanes, Lanes, Lanes]:
    return (
        lanes.repeat((0, 0 if is_flat else 1)),
        lanes.tile((0, 0, 0, 0, 1, 1, 1, 1)),
        lanes.tile((0, 0, 1, 1)),
    )


@inline_kernel
def _search_block(values: np.ndarray, block: tuple, cell: tuple, sign: float, level: float) -> Lanes:
    """Squared distances from the cell's corners to the block's nearest voxel with sign * value >= level."""
    is_flat = len(values) == 1
    _, ny, nz = values.shape
    far = lanes.tile((_FAR,))
    d000 = d001 = d010 = d011 = d100 = d101 = d110 = d111 = far
    for part in range(4):
        i = block[0] + (0 if is_flat else part)
        j = block[1] + (4 * (part >> 1) if is_flat else 0)
        k = block[2] + (4 * (part & 1) if is_flat else 0)
        offset = ((0 if is_flat else i + _PADDING) * ny + j + _PADDING) * nz + k + _PADDING
        x = np.float32(i - cell[0])
        y = lanes.repeat((0, 1, 2, 3)) + (j - cell[1])
        z = lanes.tile((0, 1, 2, 3)) + (k - cell[2])
        here = lanes.where_at_least(
            lanes.load_tile(values, offset, nz) * sign, level, y * y + z * z + x * x, far
        )
        # (r - 1)^2 = r^2 + (1 - 2r)
        to_x, to_y, to_z = np.float32(0) if is_flat else np.float32(1) - x - x, 1 - y - y, 1 - z - z
        d000, d001 = lanes.minimum(d000, here), lanes.minimum(d001, here + to_z)
        d010, d011 = lanes.minimum(d010, here + to_y), lanes.minimum(d011, here + to_y + to_z)
        here = here + to_x
        d100, d101 = lanes.minimum(d100, here), lanes.minimum(d101, here + to_z)
        d110, d111 = lanes.minimum(d110, here + to_y), lanes.minimum(d111, here + to_y + to_z)
    low = lanes.smallest(d000), lanes.smallest(d001), lanes.smallest(d010), lanes.smallest(d011)
    if is_flat:
        return lanes.repeat(low + low)
    return lanes.repeat(
        (*low, lanes.smallest(d100), lanes.smallest(d101), lanes.smallest(d110), lanes.smallest(d111))
    )


@inline_kernel
def _gap_squared(corners: Lanes, first: int, size: int) -> Lanes:
    gap = lanes.maximum(lanes.maximum(first - corners, corners - (first + size - 1)), 0)
    return gap * gap


@inline_kernel
def _worth_searching(nearest: Lanes, exact_within: float, slack: float) -> Lanes:
    """The squared distance within which a node is opened: equation 25, solved for the true bound."""
    relaxed = (lanes.sqrt(nearest) - exact_within) * (1 / slack) + exact_within
    return lanes.where_at_least(nearest, exact_within**2, relaxed * relaxed, nearest)


@inline_kernel
def _search(tree: Tree, cell: tuple, sign: float, level: float, limits: tuple, stack: np.ndarray) -> Lanes:
    """Distances from the cell's corners to the set where sign * value >= level (algorithm 1, SEARCH)."""
    values, heights, sizes = tree
    farthest, exact_within, slack = limits
    is_flat = len(values) == 1
    # Near alignment, the block about the cell settles most searches without the tree.
    border = 3 if is_flat else 1
    about = (0 if is_flat else cell[0] - border, cell[1] - border, cell[2] - border)
    nearest = lanes.minimum(_search_block(values, about, cell, sign, level), farthest**2)
    if not lanes.any_below((border + 1) ** 2, nearest):
        return lanes.sqrt(nearest)

    x, y, z = _corner_offsets(is_flat)
    x, y, z = x + cell[0], y + cell[1], z + cell[2]
    reach = _worth_searching(nearest, exact_within, slack)
    side = 0 if sign > 0 else 1
    node, depth, i, j, k, waiting = 1, 0, 0, 0, 0, 0
    while True:
        bound = _gap_squared(x, i, sizes[depth, 0]) + _gap_squared(y, j, sizes[depth, 1])
        bound = bound + _gap_squared(z, k, sizes[depth, 2])
        if lanes.any_below(bound, reach) and heights[node, side] >= level:
            axis = sizes[depth, 3]
            if axis >= 0:
                depth += 1
                half = sizes[depth, axis]
                di, dj, dk = half * (axis == 0), half * (axis == 1), half * (axis == 2)
                near = int((cell[0] - i) * di + (cell[1] - j) * dj + (cell[2] - k) * dk >= half * half)
                stack[waiting, 0], stack[waiting, 1] = 2 * node + 1 - near, depth
                stack[waiting, 2], stack[waiting, 3] = i + di * (1 - near), j + dj * (1 - near)
                stack[waiting, 4] = k + dk * (1 - near)
                waiting += 1
                node, i, j, k = 2 * node + near, i + di * near, j + dj * near, k + dk * near
                continue
            nearest = lanes.minimum(nearest, _search_block(values, (i, j, k), cell, sign, level))
            reach = _worth_searching(nearest, exact_within, slack)
        if waiting == 0:
            return lanes.sqrt(nearest)
        waiting -= 1
        node, depth = stack[waiting, 0], stack[waiting, 1]
        i, j, k = stack[waiting, 2], stack[waiting, 3], stack[waiting, 4]


@kernel
def estimate_distances(
    start: int,
    stop: int,
    tree: Tree,
    points: np.ndarray,
    weights: np.ndarray,
    first_alpha: float,
    limits: tuple[float, float, float],
    out: np.ndarray,
) -> None:
    """Write each point's distance gradient and distance (equation 22, algorithm 1) to a row of `out`.

    A row of `points` is a position in voxels and a height. `limits` holds d_max, d_t and beta. A point
    whose cell is not wholly known is outside the paper's mask: its weight is set to zero.
    """
    values = tree.values
    is_flat = len(values) == 1
    _, ny, nz = values.shape
    flat = values.reshape(-1)
    plane = 0 if is_flat else ny * nz

    # A pass of its own, free of unpredictable branches, lets the cache misses overlap.
    for n in range(start, stop):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        inside = is_flat or 0 <= x < len(values) - 2 * _PADDING
        if not (inside and 0 <= y < ny - 2 * _PADDING and 0 <= z < nz - 2 * _PADDING and weights[n] > 0):
            out[n, 0] = out[n, 1] = out[n, 2] = np.nan
            continue
        at = (int(x) + _PADDING) * plane + (int(y) + _PADDING) * nz + int(z) + _PADDING
        lowest, highest, summed = flat[at], flat[at], np.float32(0)
        for row in (at, at + nz, at + plane, at + plane + nz):
            a, b = flat[np.uint64(row)], flat[np.uint64(row + 1)]
            lowest, highest, summed = min(lowest, min(a, b)), max(highest, max(a, b)), summed + a + b
        out[n, 0], out[n, 1], out[n, 2] = lowest, highest, summed

    stack = np.empty((len(tree.sizes), 5), np.int64)
    upper_x, upper_y, upper_z = _corner_offsets(is_flat)
    for n in range(start, stop):
        lowest, highest, is_known = out[n, 0], out[n, 1], not np.isnan(out[n, 2])
        out[n, 0] = out[n, 1] = out[n, 2] = out[n, 3] = 0
        if not is_known:
            weights[n] = 0
            continue
        height = points[n, 3]
        cell = 0 if is_flat else int(points[n, 0]), int(points[n, 1]), int(points[n, 2])
        distances, searched = lanes.tile((0,)), False
        for sample in range(ALPHA_SAMPLES):
            phase = first_alpha + (n * ALPHA_SAMPLES + sample) * GOLDEN_STEP
            alpha = np.float32(phase - np.floor(phase))
            # Any other cut holds the whole cell, at distance zero.
            if (alpha > min(lowest, height)) & (alpha < max(highest, height)):
                sign = np.float32(1 if alpha <= height else -1)
                if sign * alpha > min(sign * lowest, sign * highest):
                    distances = distances + _search(tree, cell, sign, sign * alpha, limits, stack)
                    searched = True
        if not searched:
            continue
        distances = distances * (1 / (ALPHA_SAMPLES * lanes.WIDTH))
        sx, sy, sz = upper_x * 2 - 1, upper_y * 2 - 1, upper_z * 2 - 1
        out[n, 0] = 0 if is_flat else 2 * lanes.total(distances * sx)
        out[n, 1], out[n, 2] = 2 * lanes.total(distances * sy), 2 * lanes.total(distances * sz)
        shares = (sy * (2 * (points[n, 1] - cell[1]) - 1) + 1) * (sz * (2 * (points[n, 2] - cell[2]) - 1) + 1)
        if not is_flat:
            shares = shares * (sx * (2 * (points[n, 0] - cell[0]) - 1) + 1)
        out[n, 3] = lanes.total(distances * shares)
