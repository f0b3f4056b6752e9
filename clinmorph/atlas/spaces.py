"""The standard spaces, and the nonlinear links from the shipped atlas to them."""

import hashlib
import os
import zipfile
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PureWindowsPath

import numpy as np

from clinmorph.atlas.model import SHIPPED_FOLDER, Atlas, Target, load_atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.grid import homogeneous
from clinmorph.io.atomic import whole_file

__all__ = [
    "SPACES",
    "Space",
    "is_shipped_atlas",
    "is_shipped_image",
    "load_space",
    "space_grid",
    "to_shipped",
]

FORMAT_VERSION = 1
LINK_FOLDER = Path(__file__).parent / "links"
# Encloses the atlas and both templates. The links are smooth, so 2.5 mm holds them.
LINK_GRID = Grid.centred((80, 97, 80), 2.5, (0.0, -16.5, 16.5))
_STEPS_A_MM = 32
_SHIPPED_IMAGE = SHIPPED_FOLDER / "image.nii.gz"

_GRIDS = {
    "MNI152NLin2009cAsym": Grid((193, 229, 193), homogeneous(np.eye(3), (-96, -132, -78))),
    "MNI152NLin6Asym": Grid((182, 218, 182), homogeneous(np.diag([-1, 1, 1]), (90, -126, -72))),
}
SPACES = tuple(_GRIDS)


@dataclass(frozen=True, eq=False)
class Space:
    """A standard space.

    Attributes:
        grid: the template's own, of 1 mm voxels.
        from_atlas: takes points of the shipped atlas to points of the space. Its inverse is stored.
    """

    name: str
    grid: Grid
    from_atlas: Mapping


def space_grid(name: str) -> Grid:
    """A space's grid. It reads no file, so it can check a name before any work is done."""
    if name not in _GRIDS:
        raise InputError(f"There is no space {name!r}. Choose from {', '.join(SPACES)}.")
    return _GRIDS[name]


@cache
def load_space(name: str) -> Space:
    return Space(name, space_grid(name), read_link(LINK_FOLDER / f"{name}.npz"))


def is_shipped_atlas(atlas: Target) -> bool:
    """Or a copy of its folder. A `--to` target never is."""
    if not isinstance(atlas, Atlas):
        return False
    shipped = load_atlas()
    return atlas is shipped or (
        atlas.grid.matches(shipped.grid) and np.array_equal(atlas.image.data, shipped.image.data)
    )


def to_shipped(target: Target) -> Mapping | None:
    """From a target's points to the shipped atlas's, where the spaces and parcellations start."""
    if is_shipped_atlas(target):
        return Mapping.identity()
    return target.link if isinstance(target, Atlas) else None


def is_shipped_image(recorded: str | os.PathLike[str] | None) -> bool:
    """Whether a stored result is on the shipped atlas, given the `atlas.image` of its result.json."""
    if recorded is None:
        return False
    if os.path.isfile(recorded) and os.access(recorded, os.R_OK):
        return _sha256(Path(recorded)) == _sha256(_SHIPPED_IMAGE)
    # Written by another installation, perhaps on Windows, whose paths may have either separator.
    return PureWindowsPath(recorded).parts[-4:] == _SHIPPED_IMAGE.parts[-4:]


def write_link(path: Path, from_atlas: Mapping) -> None:
    """Store both directions on `LINK_GRID`, as the steps from each node to the next, which compress well."""
    fields = {}
    for key, mapping in (("from_atlas", from_atlas), ("to_atlas", from_atlas.inverse())):
        steps = np.rint(mapping.displacement_mm(LINK_GRID) * _STEPS_A_MM).astype(np.int16)
        fields[key] = np.diff(np.moveaxis(steps, -1, 0), prepend=np.int16(0)).copy()
    with whole_file(path) as partial:
        np.savez_compressed(
            partial,
            format_version=FORMAT_VERSION,
            atlas_sha256=_sha256(_SHIPPED_IMAGE),
            affine=LINK_GRID.affine,
            steps_a_mm=_STEPS_A_MM,
            from_atlas=fields["from_atlas"],
            to_atlas=fields["to_atlas"],
        )


def read_link(path: Path) -> Mapping:
    try:
        with np.load(path) as stored:
            if (version := int(stored["format_version"])) > FORMAT_VERSION:
                raise InputError(f"{path} has link format {version}, which needs a newer clinmorph.")
            if str(stored["atlas_sha256"]) != _sha256(_SHIPPED_IMAGE):
                raise InputError(f"{path} links another atlas than the one that ships. Reinstall clinmorph.")
            affine, step_mm = stored["affine"], 1 / float(stored["steps_a_mm"])
            fields = [stored[key].cumsum(axis=-1, dtype=np.float32) for key in ("from_atlas", "to_atlas")]
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is missing or damaged: {error}. Reinstall clinmorph.") from error
    from_atlas, to_atlas = (
        Mapping.from_displacement(Grid(field.shape[1:], affine), np.moveaxis(field * step_mm, 0, -1))
        for field in fields
    )
    return from_atlas.with_inverse(to_atlas)


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
