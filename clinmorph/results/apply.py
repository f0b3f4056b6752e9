"""Move further images and points with a result folder's transforms."""

from pathlib import Path
from typing import Literal

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Mapping, resample, resample_labels
from clinmorph.io import read_labels, write_image
from clinmorph.io.images import read_image
from clinmorph.io.nibabel_formats import read_nibabel_file
from clinmorph.io.tables import read_table, write_table
from clinmorph.io.transforms import read_field, read_vectors
from clinmorph.results.folder import read_result

Space = Literal["atlas", "scan"]
_IMAGE_ON_GRID = {"atlas": "scan_in_atlas.nii.gz", "scan": "atlas_in_scan.nii.gz"}
_OTHER: dict[Space, Space] = {"atlas": "scan", "scan": "atlas"}


def move_image(folder: Path, source: Path, output: Path, to: Space, as_labels: bool) -> None:
    """Resample an image of the other space, on any grid, onto the grid of `to`."""
    read_result(folder)
    if not output.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{output} must end in .nii or .nii.gz: images are written as NIfTI.")
    target, home = (read_nibabel_file(folder / _IMAGE_ON_GRID[space], None) for space in (to, _OTHER[to]))
    data, grid = (read_labels if as_labels else read_image)(source, like=home.grid)
    if grid.ndim != target.grid.ndim:
        raise InputError(f"{source} is {grid.ndim}D, but the result in {folder} is {target.grid.ndim}D.")
    if not (home.grid.contains(grid.centre_mm) or grid.contains(home.grid.centre_mm)):
        raise InputError(f"{source} does not lie in the {_OTHER[to]}'s space, so it cannot go --to {to}.")
    mapping = read_field(folder / f"to_{to}.nii.gz")
    moved = (resample_labels if as_labels else resample)(data, grid, target.grid, mapping)
    write_image(output, moved, target.grid, target.header)


def move_points(folder: Path, source: Path, output: Path, to: Space, lps: bool) -> None:
    """Move the x, y, z columns of a table of world points. Other columns pass through."""
    read_result(folder)
    # A field pulls images, so it pushes points the other way.
    grid, vectors_mm = read_vectors(folder / f"to_{_OTHER[to]}.nii.gz")
    axes = ["x", "y", "z"][: grid.ndim]
    table = read_table(source, required=axes)
    signs = np.array([-1, -1, 1] if lps else [1, 1, 1])[: grid.ndim]
    points_mm = np.array([table.numbers(axis) for axis in axes]).T * signs
    for line, is_inside in zip(table.lines, grid.contains(points_mm), strict=True):
        if not is_inside:
            raise InputError(
                f"{source}, line {line}: the point lies outside the {_OTHER[to]}. "
                f"Points are world millimetres, {'LPS' if lps else 'RAS (or LPS with --lps)'}."
            )
    moved_mm = Mapping.from_displacement(grid, vectors_mm)(points_mm) * signs
    rows = [
        row | dict(zip(axes, point.round(4).tolist(), strict=True))
        for row, point in zip(table.rows, moved_mm, strict=True)
    ]
    spelled = dict(zip(table.columns, table.headers, strict=True))
    write_table(output, table.headers, ({spelled[key]: row[key] for key in spelled} for row in rows))
