"""Parcellations: the lobes and arterial territories that ship, or a user's label image.

A user's image is refused as a probability map if it has several volumes, fractions, or values that differ
between over 55% of neighbouring voxels. It is in no standard space if it has tilted axes, over 3% of its
labels more than 5 mm outside the brain, or a whole brain that stops 5 mm short on two sides or 9 mm at the
top. A label without a name shows the wrong table. Without any table, regions are numbered.
"""

import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from clinmorph.atlas import lobes
from clinmorph.atlas.model import load_atlas
from clinmorph.atlas.region_names import find_names, image_stem, read_names
from clinmorph.atlas.spaces import SPACES, Space, load_space, space_grid
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.sampling import sample_points, spread_sample
from clinmorph.io import read_labels

__all__ = ["Parcellation", "load_parcellation"]

_ARTERIAL_IMAGE = Path(__file__).parent / "arterial" / "territories.nii.gz"
_ARTERIAL_SPACE = "MNI152NLin6Asym"  # it is in SPM's MNI space, for which this one stands

_POINTS_CHECKED = 30_000
_MOST_CHANGING = 0.55  # of neighbouring labelled voxels
_NEAR_BRAIN = 0.15  # of the brain mask blurred by 5 mm: about 5 mm outside it
_MOST_OUTSIDE = 0.03
_WHOLE_BRAIN_ML, _MOST_SHORTFALL_MM, _MOST_TOP_SHORTFALL_MM = 900, 5.0, 9.0
_OFF_MIDLINE_MM, _FEWEST_SIDED = 3.0, 4
_SIDES = {"left": -1, "lh": -1, "l": -1, "right": 1, "rh": 1, "r": 1}


@dataclass(frozen=True, eq=False)
class Parcellation:
    """Labels in a standard space.

    Attributes:
        name: `lobes`, `arterial`, or the image's file name without its extension.
        names: of every label in the image but 0, in rising order.
        files: the image, and its table if it has one.
        warnings: what had to be assumed, in plain words.
        tissue_of_id: if each region is of one tissue, its index into `TISSUES`. It can then follow a scan's.
    """

    name: str
    labels: np.ndarray
    grid: Grid
    space: Space
    names: dict[int, str]
    files: tuple[Path, ...]
    warnings: tuple[str, ...] = ()
    tissue_of_id: np.ndarray | None = None


def load_parcellation(source: str | os.PathLike[str], space: str | None = None) -> Parcellation:
    """One of `SHIPPED`, or a label image in `space` with a table of names beside it."""
    if os.fspath(source) in SHIPPED:
        return SHIPPED[os.fspath(source)]()
    path = Path(source)
    if not path.exists():
        raise InputError(f"{path} does not exist. A parcellation is {', '.join(SHIPPED)} or a label image.")
    if space is None:
        raise InputError(f"{path} needs the name of its space: give --space {' or '.join(SPACES)}.")
    linked = load_space(space)
    labels, grid = _read_label_image(path)
    voxels = np.flatnonzero(labels)
    volume_ml, ids = len(voxels) * grid.voxel_volume_mm3 / 1000, _ids(labels)
    voxels = voxels[spread_sample(len(voxels), _POINTS_CHECKED)]
    indices = np.column_stack(np.unravel_index(voxels, grid.shape))
    _refuse_probabilities(path, labels, indices)
    points_mm = grid.to_world(indices)
    if cause := _why_not_on_grid(grid, space) or _why_not_in_brain(points_mm, volume_ml, linked):
        raise InputError(f"{path} does not lie in {space}: {cause}")

    name, table = image_stem(path), find_names(path)
    if table is None:
        warning = (
            f"{path.name} has no table of names beside it, such as {name}.tsv. Its regions are numbered."
        )
        return Parcellation(name, labels, grid, linked, {i: f"region {i}" for i in ids}, (path,), (warning,))
    names = _names_of(ids, path, table)
    _refuse_swapped_sides(path, table, names, labels.ravel()[voxels], points_mm[:, 0])
    return Parcellation(name, labels, grid, linked, names, (path, table))


@cache
def _arterial() -> Parcellation:
    files = _ARTERIAL_IMAGE, _ARTERIAL_IMAGE.with_name("territories.csv")
    labels, grid = read_labels(files[0])
    return Parcellation("arterial", labels, grid, load_space(_ARTERIAL_SPACE), read_names(files[1]), files)


@cache
def _lobes() -> Parcellation:
    grid = load_atlas().grid
    space = Space("atlas", grid, Mapping.identity())
    return Parcellation(
        "lobes", lobes.lobe_labels(), grid, space, lobes.lobe_names(), (lobes.IMAGE,), (), lobes.TISSUE_OF_ID
    )


SHIPPED = {"lobes": _lobes, "arterial": _arterial}


def _read_label_image(path: Path) -> tuple[np.ndarray, Grid]:
    try:
        labels, grid = read_labels(path)
    except InputError as error:
        if re.search(r"holds \d+ volumes|not whole numbers", str(error)):
            raise _probability_map(path, "it has several volumes, or values that are not whole") from error
        raise
    if grid.ndim != 3:
        raise InputError(f"{path} is a single slice, and a parcellation is a 3D label image.")
    if labels.min() < 0:
        raise InputError(f"{path} is not a parcellation: it holds negative values.")
    if not labels.any():
        raise InputError(f"{path} labels nothing: every voxel is 0.")
    return labels, grid


def _ids(labels: np.ndarray) -> list[int]:
    flat = labels.ravel()
    run_starts = flat[np.append(True, flat[1:] != flat[:-1])]  # far fewer values to sort
    return [int(label) for label in np.unique(run_starts) if label]


def _refuse_probabilities(path: Path, labels: np.ndarray, indices: np.ndarray) -> None:
    """Percentages are whole numbers too, but unlike a region's id they change from voxel to voxel."""
    here = labels[tuple(indices.T)]
    steps = np.minimum(indices + np.eye(3, dtype=int)[:, None], np.array(labels.shape) - 1)
    beside = labels[tuple(np.moveaxis(steps, -1, 0))]
    changing = ((beside != here) & (beside != 0)).sum() / max(np.count_nonzero(beside), 1)
    if changing > _MOST_CHANGING:
        raise _probability_map(path, f"{changing:.0%} of its neighbouring voxels differ")


def _probability_map(path: Path, sign: str) -> InputError:
    return InputError(
        f"{path} looks like a probability map or an image, not like labels: {sign}. "
        "Give one volume with a whole number for each region, such as FSL's `maxprob` files."
    )


def _why_not_on_grid(grid: Grid, space: str) -> str | None:
    """Anatomy cannot tell the two spaces apart, but each template has its own field of view."""
    if np.abs(grid.directions).max(axis=0).min() < 0.9999:
        return "its axes are tilted, as a scanner's are."
    for other in SPACES:
        corners_mm = (np.sort(one.corners_mm(), axis=0) for one in (grid, space_grid(other)))
        if other != space and np.abs(np.subtract(*corners_mm)).max() <= max(grid.spacing_mm.max(), 1.0):
            return (
                f"it is on the grid of {other}. Name that as the first --space. "
                f"If it was drawn in {space}, resample it to that template's grid."
            )
    return None


def _why_not_in_brain(points_mm: np.ndarray, volume_ml: float, space: Space) -> str | None:
    in_atlas_mm = space.from_atlas.inverse()(points_mm)
    nearness, grid = _blurred_brain()
    outside = np.mean(sample_points(nearness, grid, in_atlas_mm) < _NEAR_BRAIN)
    if outside > _MOST_OUTSIDE:
        return f"{outside:.0%} of its labelled voxels are outside that template's brain."
    if volume_ml > _WHOLE_BRAIN_ML:
        brain_mm = grid.to_world(np.argwhere(nearness > 0.5))
        low_mm, high_mm = np.subtract(
            *(np.percentile(p, (0.2, 99.8), axis=0) for p in (brain_mm, in_atlas_mm))
        )
        # Many leave out the cerebellum, and some a pole, so it takes the top or two of the upper five sides.
        *_, second_mm, most_mm = sorted([*-low_mm[:2], *high_mm])
        if second_mm > _MOST_SHORTFALL_MM or high_mm[2] > _MOST_TOP_SHORTFALL_MM:
            return f"it labels a whole brain, which stops {most_mm:.0f} mm short of that template's."
    return None


@cache
def _blurred_brain() -> tuple[np.ndarray, Grid]:
    atlas = load_atlas()
    return shrink(atlas.brain, atlas.grid, 3.0, sigma_mm=5.0)


def _names_of(ids: list[int], path: Path, table: Path) -> dict[int, str]:
    names = read_names(table)
    if unnamed := [label for label in ids if label not in names]:
        raise InputError(
            f"{table} does not name {len(unnamed)} of the {len(ids)} labels in {path}, such as {unnamed[0]}. "
            "Its numbers must be the image's own values."
        )
    return {label: names[label] for label in ids}


def _refuse_swapped_sides(
    path: Path, table: Path, names: dict[int, str], labels: np.ndarray, rightward_mm: np.ndarray
) -> None:
    """A mirrored image lies in the brain as well as a right one, and only its names can give it away."""
    ids, places = np.unique(labels, return_inverse=True)
    centres_mm = np.bincount(places, rightward_mm) / np.bincount(places)
    is_wrong = []
    for label, centre_mm in zip(ids.tolist(), centres_mm, strict=True):
        sides = {_SIDES[word] for word in re.split(r"[\W_]+", names[label].lower()) if word in _SIDES}
        if len(sides) == 1 and abs(centre_mm) > _OFF_MIDLINE_MM:
            is_wrong.append(sides.pop() * centre_mm < 0)
    if len(is_wrong) >= _FEWEST_SIDED and np.mean(is_wrong) > 0.5:
        raise InputError(
            f"{path} has {sum(is_wrong)} of {len(is_wrong)} regions on the other side than {table.name} "
            "says. The image is mirrored, or the table's numbers are not its values."
        )
