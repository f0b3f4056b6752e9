"""Move further images and points with a result folder's transforms."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, resample, resample_labels
from clinmorph.io import placement, write_image
from clinmorph.io.formats import image_suffix
from clinmorph.io.images import label_ids
from clinmorph.io.inputs import Input, read_volume, read_volumes
from clinmorph.io.nifti import write_volumes
from clinmorph.io.points import System, as_ras, read_points, write_points
from clinmorph.io.raw import SIDES_UNKNOWN, RawImage
from clinmorph.io.transforms import read_field, read_vectors
from clinmorph.results.folder import read_result
from clinmorph.runtime.input_warnings import warn_user

Space = Literal["atlas", "scan"]
_IMAGE_ON_GRID = {"atlas": "scan_in_atlas.nii.gz", "scan": "atlas_in_scan.nii.gz"}
_OTHER: dict[Space, Space] = {"atlas": "scan", "scan": "atlas"}
_REPLANNED_MM = 20.0  # how far apart two sequences of one visit, with one matrix, are plausibly planned
_MOST_IDS_OF_A_MASK = 8


def move_image(
    folder: Path, image: Input, output: Path, to: Space, as_labels: bool, trust_header: bool = False
) -> None:
    """Resample each volume of an image of the other space, on any grid, onto the grid of `to`."""
    read_result(folder)
    if image_suffix(output) not in (".nii", ".nii.gz"):
        raise InputError(f"{output} must end in .nii or .nii.gz: images are written as NIfTI.")
    target, home = (read_volume(Input(folder / _IMAGE_ON_GRID[space])) for space in (to, _OTHER[to]))
    volumes = read_volumes(image, home.grid, as_labels)
    first = next(volumes)
    if first.grid.ndim != target.grid.ndim:
        raise InputError(
            f"{image.name} is {first.grid.ndim}D, but the result in {folder} is {target.grid.ndim}D."
        )
    if not trust_header:
        _refuse_destination(image.name, first, home.grid, target.grid, to)
        _refuse_lost_header(image.name, first, home.grid, f"the {_OTHER[to]}", as_labels)
    if not placement.overlaps(home.grid, first.grid):
        raise InputError(f"{image.name} does not lie in the {_OTHER[to]}'s space, so it cannot go --to {to}.")
    mapping = read_field(folder / f"to_{to}.nii.gz")
    moved = (_moved(image.name, raw, target.grid, mapping, as_labels) for raw in chain([first], volumes))
    if first.volume_count == 1:
        (data,) = moved
        write_image(output, data, target.grid, target.header)
    else:
        stack = _of_one_type(moved) if as_labels else moved
        write_volumes(output, stack, first.volume_count, target.grid, target.header, first.header)


def move_points(folder: Path, source: Path, output: Path, to: Space, lps: bool) -> None:
    """Move the positions in a file of world points. Everything else passes through."""
    read_result(folder)
    if image_suffix(output):
        raise InputError(f"{output} names an image. Points are written as .csv, .tsv, .fcsv or .mrk.json.")
    # A field pulls images, so it pushes points the other way.
    grid, vectors_mm = read_vectors(folder / f"to_{_OTHER[to]}.nii.gz")
    points = read_points(source, grid.ndim)
    unstated: System = "LPS" if lps else "RAS"
    system = points.system or unstated
    points_mm = as_ras(points.coordinates_mm, system)
    for place, is_inside in zip(points.places, grid.contains(points_mm), strict=True):
        if not is_inside:
            hint = "" if lps or points.system else " (or LPS with --lps)"
            raise InputError(
                f"{source}, {place}: the point lies outside the {_OTHER[to]}. "
                f"Points are world millimetres, {system}{hint}."
            )
    write_points(output, points, Mapping.from_displacement(grid, vectors_mm)(points_mm), unstated)


def _moved(name: str, raw: RawImage, target: Grid, mapping: Mapping, as_labels: bool) -> np.ndarray:
    for text in raw.warnings:
        warn_user(f"{name}: {text}")
    if as_labels:
        return resample_labels(label_ids(name, raw), raw.grid, target, mapping)
    if not np.isfinite(raw.data).all():
        warn_user(f"{name}: some voxels are NaN or infinite, and so is whatever is interpolated from them.")
    return resample(np.asarray(raw.data, np.float32), raw.grid, target, mapping)


def _of_one_type(labels: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Ids that were stored as floats get the smallest type that holds their volume's."""
    volumes = list(labels)
    dtype = np.result_type(*{volume.dtype for volume in volumes})
    return (volume.astype(dtype) for volume in volumes)


def _refuse_destination(name: str, raw: RawImage, home: Grid, target: Grid, to: Space) -> None:
    tests = [placement.is_on, placement.same_view, *[placement.has_shape_of] * _is_unoriented(raw)]
    if any(fits(raw.grid, target) and not fits(raw.grid, home) for fits in tests):
        raise InputError(
            f"{name} is on the {to}'s grid already, so it cannot go --to {to}. "
            f"Did you mean --to {_OTHER[to]}? If it does lie in the {_OTHER[to]}'s space, add --trust-header."
        )


def _refuse_lost_header(name: str, raw: RawImage, home: Grid, owner: str, as_labels: bool) -> None:
    """A mask with an image's shape was drawn on that image. Another sequence may just share its matrix."""
    if not placement.has_shape_of(raw.grid, home) or placement.is_on(raw.grid, home):
        return
    fault = f"{name} {placement.misplacement(raw.grid, home, owner)}."
    is_mask = as_labels or np.nanmax(raw.data) <= 1 or len(np.unique(raw.data)) <= _MOST_IDS_OF_A_MASK
    if is_mask or _is_unoriented(raw) or placement.apart_mm(raw.grid, home) > _REPLANNED_MM:
        cure = f"If it was drawn on those voxels, give it the header of {owner}."
        raise InputError(" ".join([fault, *raw.warnings, cure, "If not, add --trust-header."]))
    warn_user(f"{fault} It was taken for another sequence, and placed by its own header.")


def _is_unoriented(raw: RawImage) -> bool:
    return any(SIDES_UNKNOWN in text for text in raw.warnings)
