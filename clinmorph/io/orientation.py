"""Images whose header does not say which way their axes run."""

from dataclasses import replace

import numpy as np
from nibabel import orientations
from nibabel.volumeutils import shape_zoom_affine

from clinmorph.errors import InputError
from clinmorph.geometry import Grid
from clinmorph.geometry.grid import homogeneous
from clinmorph.io.inputs import Input
from clinmorph.io.raw import SIDES_UNKNOWN, RawImage

_AXIS_OF = {"L": 0, "R": 0, "P": 1, "A": 1, "I": 2, "S": 2}


def check_orientation(letters: str) -> str:
    """Three letters such as LAS, in upper case: where the first, second and third axis point to."""
    if sorted(_AXIS_OF.get(letter, -1) for letter in letters.upper()) != [0, 1, 2]:
        raise InputError(
            f"{letters!r} is no orientation. Give the side that each axis points to, as in LAS: "
            "one of L and R, one of A and P, and one of S and I."
        )
    return letters.upper()


def oriented(raw: RawImage, letters: str | None, like: Grid | None) -> RawImage:
    """`raw` as `letters` say that it is stored, or as `like` is if it was drawn on that unoriented image."""
    letters = None if letters is None else check_orientation(letters)
    if raw.grid.ndim != 3:  # a picture's dots per inch say nothing of the scene
        return replace(raw, grid=like) if like and raw.sides_doubt and like.shape == raw.grid.shape else raw
    like = like if like and like.ndim == 3 else None
    # A program that saves a mask for an unoriented scan writes its own guess into the header.
    guess = Grid(raw.grid.shape, shape_zoom_affine(raw.grid.shape, raw.grid.spacing_mm, x_flip=True))
    is_guess = raw.sides_doubt or raw.grid.matches(guess)
    if letters and raw.sides_doubt:
        grid = _turned(raw.grid, letters)
        if like and _has_voxels_of(grid, reordered := _reordered(like, letters)):
            grid = reordered
    elif like and is_guess and _turned(raw.grid, _letters_of(like)).matches(like):
        grid = like
    elif letters not in (None, own := _letters_of(raw.grid)):
        note = f"The header has an orientation, {own}, which was used and not {letters}."
        return replace(raw, warnings=[*raw.warnings, note])
    else:
        return raw
    warnings = [text for text in raw.warnings if SIDES_UNKNOWN not in text]
    return replace(raw, grid=grid, warnings=warnings, header=None)


def refuse_unoriented(image: Input, raw: RawImage) -> None:
    """A brain is nearly symmetric, so nothing later could notice a mirrored one."""
    if raw.grid.ndim == 3 and raw.sides_doubt:
        place = image.option.rpartition(" ")[0]  # a table's column, or an argument
        option = f"{place} orientation" if place else "--orientation"
        raise InputError(
            f"{image.name} does not tell left from right. {raw.sides_doubt} Convert it again from DICOM, or "
            f"give {option}: LAS says that its three axes point to the left, anterior and superior."
        )


def _letters_of(grid: Grid) -> str:
    return "".join(orientations.aff2axcodes(grid.affine))


def _directions(letters: str) -> np.ndarray:
    return np.column_stack([np.eye(3)[_AXIS_OF[side]] * (1 if side in "RAS" else -1) for side in letters])


def _turned(grid: Grid, letters: str) -> Grid:
    """The first voxel stays where it is, by which an image on the same voxels is known again."""
    turn = _directions(letters) @ _directions(_letters_of(grid)).T
    return Grid(grid.shape, homogeneous(turn @ grid.affine[:3, :3], grid.affine[:3, 3]))


def _reordered(grid: Grid, letters: str) -> Grid:
    change = orientations.ornt_transform(*map(orientations.axcodes2ornt, (_letters_of(grid), letters)))
    shape = tuple(grid.shape[axis] for axis in change[:, 0].argsort())
    return Grid(shape, grid.affine @ orientations.inv_ornt_aff(change, grid.shape))


def _has_voxels_of(grid: Grid, other: Grid) -> bool:
    return grid.shape == other.shape and np.allclose(grid.spacing_mm, other.spacing_mm, rtol=1e-3)
