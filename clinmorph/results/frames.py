"""The spaces that a result folder can move between, and the mappings among them."""

from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph.atlas.spaces import SPACES, is_shipped_image, load_space, space_grid
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping
from clinmorph.io.inputs import Input, read_volume
from clinmorph.io.nifti import standard_header
from clinmorph.io.transforms import read_field, read_vectors
from clinmorph.results.folder import files_in, read_result

_IMAGE_ON_GRID = {"atlas": "scan_in_atlas.nii.gz", "scan": "atlas_in_scan.nii.gz"}


@dataclass(frozen=True)
class Frame:
    """`scan`, `atlas`, another sequence or a standard space, with its own grid."""

    name: str
    grid: Grid
    header: Any = None

    def __str__(self) -> str:
        return spoken(self.name)


def spoken(name: str) -> str:
    return f"the {name}" if name in _IMAGE_ON_GRID else name


class Frames:
    """A result folder's frames. It needs only the files that the first release wrote."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._result = folder, read_result(folder)
        self.sequences: dict[str, Any] = self._result.get("sequences", {})
        self._frames: dict[str, Frame] = {}
        self._fields: dict[str, tuple[Grid, np.ndarray]] = {}

    @cached_property
    def spaces(self) -> tuple[str, ...]:
        """The standard spaces within reach."""
        atlas = self._result["atlas"]
        is_linked = atlas.get("link") or is_shipped_image(atlas.get("image"))
        return SPACES if self._result.get("spaces") or is_linked else ()

    def check(self, name: str) -> None:
        if name in SPACES and not self.spaces:
            raise InputError(
                f"{self.folder} has no way to {name}: it was registered to another image, or to an atlas "
                "that an earlier release built."
            )
        if name not in (known := (*_IMAGE_ON_GRID, *self.sequences, *SPACES)):
            raise InputError(f"There is no space {name!r}. Choose from {', '.join(known)}.")

    def frame(self, name: str) -> Frame:
        if name in SPACES:
            return Frame(name, space_grid(name), standard_header(space_grid(name)))
        if name in self.sequences:
            return Frame(name, Grid(self.sequences[name]["shape"], self.sequences[name]["affine"]))
        if name not in self._frames:
            image = read_volume(Input(self.folder / _IMAGE_ON_GRID[name]))
            self._frames[name] = Frame(name, image.grid, image.header)
        return self._frames[name]

    def extent(self, name: str) -> Grid:
        """Where points may lie. The scan's field reaches past it to the whole brain."""
        if name in _IMAGE_ON_GRID:
            return self._vectors(f"to_{name}.nii.gz")[0]
        return self.frame(name).grid

    def mapping(self, start: str, end: str, ndim: int) -> Mapping:
        """Takes points of `start` to points of `end`, and so pulls images the other way."""
        if start in self.sequences:
            return _chain(self._to_scan(start), self.mapping("scan", end, ndim))
        if end in self.sequences:
            return _chain(self.mapping(start, "scan", ndim), self._to_scan(end).inverse())
        if start == end:
            return Mapping.identity(ndim)
        if "scan" not in (start, end):
            return _chain(*self._from_space(start), *self._to_space(end))
        # The folder's own field comes first, as a later release may ship other links.
        space = end if start == "scan" else start
        stored = f"from_{space}.nii.gz" if start == "scan" else f"to_{space}.nii.gz"
        if space in SPACES and stored in files_in(self.folder):
            return self._field(stored, from_scan=start == "scan")
        if start == "scan":
            return _chain(self._field("to_scan.nii.gz", from_scan=True), *self._to_space(end))
        return _chain(*self._from_space(start), self._field("to_atlas.nii.gz", from_scan=False))

    def _to_scan(self, sequence: str) -> Mapping:
        return Mapping.from_affine(self.sequences[sequence]["affine_to_scan"])

    def _vectors(self, file: str) -> tuple[Grid, np.ndarray]:
        if file not in self._fields:
            self._fields[file] = read_vectors(self.folder / file)
        return self._fields[file]

    def _field(self, file: str, from_scan: bool) -> Mapping:
        """A field is held at its edge value beyond its grid, so the affine part is taken out of it."""
        grid, vectors_mm = self._vectors(file)
        field = Mapping.from_displacement(grid, vectors_mm)
        if "affine_scan_to_atlas" not in self._result:
            return field
        affine = Mapping.from_affine(self._result["affine_scan_to_atlas"])
        affine = affine if from_scan else affine.inverse()
        bend_mm = field.then(affine.inverse()).displacement_mm(grid)
        return Mapping.from_displacement(grid, bend_mm).then(affine)

    def _to_space(self, name: str) -> list[Mapping]:
        if name == "atlas":
            return []
        own = self._result["atlas"].get("link")
        return [*([read_field(own)] if own else []), load_space(name).from_atlas]

    def _from_space(self, name: str) -> list[Mapping]:
        return [link.inverse() for link in reversed(self._to_space(name))]


def _chain(*mappings: Mapping) -> Mapping:
    return reduce(Mapping.then, mappings)
