"""Move further images and points with a result folder's transforms.

Every volume of a 4D file is moved. In a label map, each voxel takes the neighbouring id with the largest
linear weight.

An image is placed by its header, or as a `--with` sequence was if it has that sequence's voxels. Where the
scan and a sequence share one grid and the head moved between them, `--from` must say which is meant. A file
with no orientation must have the voxels of one of them. An image with the scan's shape that lies elsewhere
has lost its header, but grey values within 20 mm pass as another sequence of the visit, with a warning. A
point outside the registered field is refused.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from clinmorph.atlas.spaces import SPACES
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, resample, resample_labels
from clinmorph.io import placement, write_image
from clinmorph.io.formats import image_suffix
from clinmorph.io.inputs import Input, read_volumes
from clinmorph.io.nifti import standard_header, write_volumes
from clinmorph.io.orientation import oriented, refuse_unoriented
from clinmorph.io.point_columns import System, is_as_ants_writes
from clinmorph.io.points import Points, copy_moved
from clinmorph.io.raw import RawImage
from clinmorph.io.values import is_label_map, label_ids
from clinmorph.results.frames import Frame, Frames, spoken
from clinmorph.runtime.input_warnings import warn_user

_REPLANNED_MM = 20.0  # how far apart two sequences of one visit, with one matrix, are plausibly planned
_STILL_MM = 0.5  # a head that moved less between two sequences did not move


def move_image(
    folder: Path,
    image: Input,
    output: Path,
    to: str,
    as_labels: bool | None = None,
    trust_header: bool = False,
    origin: str | None = None,
    like: Input | None = None,
) -> bool:
    """Resample each volume of an image of `origin`, on any grid, onto the grid of `to` or of `like`.

    Returns whether it was moved as a label map. Unless `as_labels` says so, its values tell.
    """
    frames = Frames(folder)
    home, target = map(frames.frame, _ends(frames, origin, to, may_be_one=like is not None))
    if image_suffix(output) not in (".nii", ".nii.gz"):
        raise InputError(f"{output} must end in .nii or .nii.gz: images are written as NIfTI.")
    as_labels = _holds_labels(image) if as_labels is None else as_labels
    volumes = read_volumes(image, as_labels)
    stored = next(volumes)
    if origin is None and not (to == "scan" and placement.is_on(stored.grid, target.grid)):
        home = _sequence_of(image, stored, frames, as_labels) or home
        if home.name == "scan" and not (image.path and image.path.parent.samefile(folder)):
            _refuse_shared_grid(image, stored, frames, as_labels)
    laid = (
        placement.laid_on(raw, home.grid, image.orientation, as_labels) for raw in chain([stored], volumes)
    )
    first = next(laid)
    _check_dimension(image.name, first.grid, target)
    if not trust_header:
        _refuse_destination(image.name, first, home, target)
        _check_standard_grid(image.name, first.grid, home, frames, "--from")
        refuse_unoriented(image, first)
        _refuse_lost_header(image.name, first, home, as_labels, is_placed=not stored.sides_doubt)
    if not placement.overlaps(home.grid, first.grid):
        raise InputError(f"{image.name} does not lie in {home}'s space, so it cannot go --to {to}.")
    if like is not None:
        target = _on_grid_of(like, target, home, frames, trust_header)
    mapping = frames.mapping(target.name, home.name, target.grid.ndim)
    moved = (_moved(image.name, raw, target.grid, mapping, as_labels) for raw in chain([first], laid))
    if first.volume_count == 1:
        (data,) = moved
        write_image(output, data, target.grid, target.header)
    else:
        stack = _of_one_type(moved) if as_labels else moved
        write_volumes(output, stack, first.volume_count, target.grid, target.header, first.header)
    return as_labels


def move_points(
    folder: Path, source: Path, output: Path, to: str, system: System | None = None, origin: str | None = None
) -> None:
    """Move the positions in a file of world points. Everything else passes through."""
    frames = Frames(folder)
    origin, to = _ends(frames, origin, to, may_be_one=False)
    if image_suffix(output):
        raise InputError(f"{output} names an image. Points are written as .csv, .tsv, .fcsv or .mrk.json.")
    grid = frames.extent(origin)
    mapping = frames.mapping(origin, to, grid.ndim)

    def move(points_mm: np.ndarray, points: Points) -> np.ndarray:
        if not (system or points.system) and is_as_ants_writes(points.header):
            raise InputError(
                f"{source} has the columns x, y, z, t, as ANTs writes them. Say which system its points are "
                "in: --lps for those of ANTs and ITK, or --ras."
            )
        if not (is_inside := grid.contains(points_mm)).all():
            raise InputError(
                f"{source}, {points.places[is_inside.argmin()]}: the point lies outside {spoken(origin)}. "
                f"Points are world millimetres, {points.system or system or 'RAS (or LPS with --lps)'}."
            )
        return mapping(points_mm)

    copy_moved(source, output, grid.ndim, system, move)


def _ends(frames: Frames, origin: str | None, to: str, may_be_one: bool) -> tuple[str, str]:
    origin = origin or ("atlas" if to == "scan" else "scan")
    for name in (to, origin):
        frames.check(name)
    if origin == to and not may_be_one:
        raise InputError(f"--from and --to are both {to}, so there is nothing to move.")
    return origin, to


def _check_dimension(name: str, grid: Grid, frame: Frame) -> None:
    if grid.ndim != frame.grid.ndim:
        raise InputError(f"{name} is {grid.ndim}D, but the result is {frame.grid.ndim}D.")


def _holds_labels(image: Input) -> bool:
    try:
        return all(is_label_map(raw.data) for raw in read_volumes(image, as_labels=True))
    except InputError:  # a picture in colour is no label map, and any other fault is met again
        return False


def _sequence_of(image: Input, raw: RawImage, frames: Frames, is_mask: bool) -> Frame | None:
    """The other sequence whose voxels an image has. Its header alone would miss how the head moved."""
    grids = {name: frames.frame(name).grid for name in ("scan", *frames.sequences)}
    owner = placement.owner_of(raw, grids, image.orientation, is_mask) if frames.sequences else None
    return frames.frame(owner) if owner and owner != "scan" else None


def _refuse_shared_grid(image: Input, raw: RawImage, frames: Frames, is_mask: bool) -> None:
    for name in frames.sequences:
        grid = frames.frame(name).grid
        corners_mm = grid.corners_mm()
        moved_mm = np.linalg.norm(
            frames.mapping(name, "scan", grid.ndim)(corners_mm) - corners_mm, axis=1
        ).max()
        is_shared = moved_mm > _STILL_MM and placement.is_on(grid, frames.frame("scan").grid)
        if is_shared and placement.owner_of(raw, {name: grid}, image.orientation, is_mask):
            raise InputError(
                f"{image.name} is on the grid that the scan and {name} share, and the head moved between the "
                f"two. Say which it belongs to: --from scan or --from {name}."
            )


def _check_standard_grid(name: str, grid: Grid, frame: Frame, frames: Frames, flag: str) -> None:
    """The atlas and the standard spaces lie millimetres apart, and only a grid tells which is meant."""
    for other in ("atlas", *frames.spaces) if frames.spaces else ():
        if placement.same_view(grid, frames.frame(other).grid) and not placement.same_view(grid, frame.grid):
            raise InputError(
                f"{name} has the field of view of {spoken(other)}, not of {frame}. "
                f"If it lies there, give {flag} {other}. If not, add --trust-header."
            )


def _on_grid_of(like: Input, target: Frame, home: Frame, frames: Frames, trust_header: bool) -> Frame:
    raw = next(read_volumes(like))
    if target.name == "scan":
        target = _sequence_of(like, raw, frames, is_mask=False) or target
    raw = oriented(raw, like.orientation, target.grid)
    for text in raw.warnings:
        warn_user(f"{like.name}: {text}")
    _check_dimension(like.name, raw.grid, target)
    is_at_home = placement.is_on(raw.grid, home.grid) and not placement.same_view(raw.grid, target.grid)
    is_misled = is_at_home and home.name != target.name and not trust_header
    if is_misled or not placement.overlaps(target.grid, raw.grid):
        raise InputError(
            f"{like.name} does not lie in {target}'s space, where --like gives the output's grid."
        )
    if not trust_header:
        refuse_unoriented(like, raw)
        _check_standard_grid(like.name, raw.grid, target, frames, "--to")
    header = standard_header(raw.grid) if target.name in SPACES else raw.header
    return replace(target, grid=raw.grid, header=header)


def _moved(name: str, raw: RawImage, target: Grid, mapping: Mapping, as_labels: bool) -> np.ndarray:
    for text in raw.warnings:
        warn_user(f"{name}: {text}")
    if as_labels:
        return resample_labels(label_ids(name, raw.data), raw.grid, target, mapping)
    if not np.isfinite(raw.data).all():
        warn_user(f"{name}: some voxels are NaN or infinite, and so is whatever is interpolated from them.")
    return resample(np.asarray(raw.data, np.float32), raw.grid, target, mapping)


def _of_one_type(labels: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Ids that were stored as floats get the smallest type that holds their volume's."""
    volumes = list(labels)
    dtype = np.result_type(*{volume.dtype for volume in volumes})
    return (volume.astype(dtype) for volume in volumes)


def _refuse_destination(name: str, raw: RawImage, home: Frame, target: Frame) -> None:
    tests = [placement.is_on, placement.same_view, *[placement.has_shape_of] * bool(raw.sides_doubt)]
    if any(fits(raw.grid, target.grid) and not fits(raw.grid, home.grid) for fits in tests):
        meant = f"--from {target.name} " * (target.name not in ("scan", "atlas")) + f"--to {home.name}"
        raise InputError(
            f"{name} is on {target}'s grid already, so it cannot go --to {target.name}. "
            f"Did you mean {meant}? If it does lie in {home}'s space, add --trust-header."
        )


def _refuse_lost_header(name: str, raw: RawImage, home: Frame, as_labels: bool, is_placed: bool) -> None:
    """A mask with an image's shape was drawn on that image. Another sequence may just share its matrix."""
    if placement.is_on(raw.grid, home.grid):
        return
    if not placement.has_shape_of(raw.grid, home.grid):
        if not is_placed and raw.grid.ndim == 3:
            raise InputError(
                f"{name} does not have the voxels of {home}, and its header does not say where it lies. "
                "Give it to `clinmorph register` by --with, or add --trust-header."
            )
        return
    fault = f"{name} {placement.misplacement(raw.grid, home.grid, str(home))}."
    is_mask = as_labels or np.nanmax(raw.data) <= 1
    if is_mask or not is_placed or placement.apart_mm(raw.grid, home.grid) > _REPLANNED_MM:
        cure = f"If it was drawn on those voxels, give it the header of {home}."
        raise InputError(" ".join([fault, *raw.warnings, cure, "If not, add --trust-header."]))
    warn_user(f"{fault} It was taken for another sequence, and placed by its own header.")
