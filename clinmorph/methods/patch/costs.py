"""Node costs: the mask-weighted distance between patches, for every node and every shift."""

import itertools

import numpy as np

from clinmorph.runtime.parallel import kernel, run_ranges

SHIFT_PENALTY = 0.001  # a voxel; it breaks ties in favour of staying put


def all_shifts(shape: tuple[int, ...], reach: int) -> np.ndarray:
    """Every shift of up to `reach` voxels along each axis that is longer than one."""
    return np.array(list(itertools.product(*(range(-reach, reach + 1) if n > 1 else [0] for n in shape))))


def node_positions(shape: tuple[int, ...], stride: int) -> tuple[np.ndarray, ...]:
    """The voxel indices of the control grid along each axis, centred in the image."""
    return tuple(np.arange((n - 1) % stride // 2, n, stride) for n in shape)


def node_costs(
    moving: tuple[np.ndarray, np.ndarray],
    fixed: tuple[np.ndarray, np.ndarray],
    nodes: tuple[np.ndarray, ...],
    shifts: np.ndarray,
    radius: int,
) -> np.ndarray:
    """sqrt(P sum(w difference^2) / sum(w)) + 0.001 |shift|, of shape (shifts, *nodes).

    Each image is a pair of 3D arrays: values and mask. w is the product of the masks, and P counts the
    voxels of a whole patch. The cost is infinite if the shift leaves the volume or sum(w) is zero.
    """
    arrays = tuple(np.require(array, np.float32, ["C", "W"]) for array in (*moving, *fixed))
    costs = np.empty((len(shifts), *map(len, nodes)), np.float32)
    run_ranges(_patch_distances, len(shifts), arrays, nodes, shifts, radius, costs)
    return costs


@kernel
def _add(total: np.ndarray, part: np.ndarray) -> None:
    for n in range(len(total)):
        total[n] += part[n]


@kernel
def _compare_rows(
    a: np.ndarray,
    mask_a: np.ndarray,
    b: np.ndarray,
    mask_b: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
) -> None:
    for n in range(len(errors)):
        weights[n] = mask_a[n] * mask_b[n]
        errors[n] = weights[n] * (a[n] - b[n]) * (a[n] - b[n])


@kernel
def _patch_distances(
    start: int, stop: int, arrays: tuple, nodes: tuple, shifts: np.ndarray, radius: int, costs: np.ndarray
) -> None:
    """Patches overlap, so their sums are taken one axis at a time. A row holds errors, then weights."""
    a, mask_a, b, mask_b = arrays
    nx, ny, nz = a.shape
    xs, ys, zs = nodes
    patch_voxels = (2 * radius + 1) ** ((nx > 1) + (ny > 1) + (nz > 1))
    row = np.empty(2 * nz, np.float32)
    plane = np.empty((len(ys), 2 * nz), np.float32)
    sums = np.empty((len(xs), len(ys), 2 * nz), np.float32)
    first_y, stop_y = (
        np.searchsorted(ys, np.arange(ny) - radius),
        np.searchsorted(ys, np.arange(ny) + radius + 1),
    )
    for shift in range(start, stop):
        dx, dy, dz = shifts[shift]
        low, high = max(0, -dz), min(nz, nz - dz)
        sums[:], row[:] = 0, 0
        for i in range(max(0, -dx), min(nx, nx - dx)):
            plane[:] = 0
            for j in range(max(0, -dy), min(ny, ny - dy)):
                _compare_rows(
                    a[i, j, low:high],
                    mask_a[i, j, low:high],
                    b[i + dx, j + dy, low + dz : high + dz],
                    mask_b[i + dx, j + dy, low + dz : high + dz],
                    row[low:high],
                    row[nz + low : nz + high],
                )
                for q in range(first_y[j], stop_y[j]):
                    _add(plane[q], row)
            for p in range(len(xs)):
                if abs(xs[p] - i) <= radius:
                    _add(sums[p].reshape(-1), plane.reshape(-1))

        penalty = SHIFT_PENALTY * np.sqrt(dx * dx + dy * dy + dz * dz)
        for p in range(len(xs)):
            for q in range(len(ys)):
                for r in range(len(zs)):
                    error = weight = np.float32(0)
                    for k in range(max(zs[r] - radius, 0), min(zs[r] + radius + 1, nz)):
                        error += sums[p, q, np.uint64(k)]
                        weight += sums[p, q, np.uint64(nz + k)]
                    inside = 0 <= xs[p] + dx < nx and 0 <= ys[q] + dy < ny and 0 <= zs[r] + dz < nz
                    is_allowed = inside and weight > 0
                    costs[shift, p, q, r] = (
                        np.sqrt(patch_voxels * error / weight) + penalty if is_allowed else np.inf
                    )
