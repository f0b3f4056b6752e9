"""A cohort's lesion frequency maps, and their pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from clinmorph.atlas import Atlas
from clinmorph.atlas.spaces import load_space
from clinmorph.geometry import Grid, resample
from clinmorph.io import Input, write_image
from clinmorph.io.inputs import read_volume
from clinmorph.io.nifti import standard_header
from clinmorph.io.ownership import Output
from clinmorph.pictures.drawing import HEAT_COLOURS, Grey, overlay, paint_heat
from clinmorph.pictures.views import slice_view
from clinmorph.plan import require_link

_SLICES, _PIXELS = 6, 240
_BACKGROUND_MM = 1.5
# By the first word of a map's name: its title, and the first word of each scan's file.
_KINDS = {"wmh": ("White-matter hyperintensity", "wmh"), "lesion": ("Lesion", "lesions")}


@dataclass(frozen=True)
class LesionMap:
    """What the index page says of one map. `stem` is its files' name."""

    title: str
    space: str
    stem: str
    scan_count: int
    doubted_count: int
    largest_share: float
    captions: tuple[str, ...]
    colours: str = ", ".join(f"rgb{colour}" for colour in HEAT_COLOURS)


def map_files(kind: str, space: str) -> tuple[str, str]:
    return f"{kind}_frequency_in_{space}.nii.gz", f"{kind}_frequency_in_{space}.png"


def write_lesion_map(
    output: Output, kind: str, scans: Sequence[tuple[Path, str]], space: str, atlas: Atlas
) -> LesionMap:
    """Of the `scans` that show each voxel, the share with a lesion. Each is a folder and a status."""
    title, prefix = _KINDS[kind]
    grid = atlas.grid if space == "atlas" else load_space(space).grid
    counts, in_view = (np.zeros(grid.shape, np.int32, order="F") for _ in range(2))
    for folder, _ in scans:
        mask, image = (
            read_volume(Input(folder / f"{name}_in_{space}.nii.gz")).data for name in (prefix, "scan")
        )
        counts += mask > 0
        in_view += (mask > 0) | (image != 0)
    shares = np.divide(counts, np.maximum(in_view, 1), dtype=np.float32)
    header = atlas.image.header if space == "atlas" else standard_header(grid)
    image_name, picture_name = map_files(kind, space)
    with output.file(image_name) as partial:
        write_image(partial, shares, grid, header)
    picture, captions = _picture(np.ascontiguousarray(shares), grid, _background(space, grid, atlas))
    with output.file(picture_name) as partial:
        picture.save(partial, "PNG")
    doubted = sum(status == "check" for _, status in scans)
    return LesionMap(
        title, space, Path(picture_name).stem, len(scans), doubted, float(shares.max()), captions
    )


def _background(space: str, grid: Grid, atlas: Atlas) -> Grey:
    """The atlas stands in for the templates, which do not ship."""
    grey = Grey.of(atlas.image.data, atlas.grid, atlas.brain)
    if space == "atlas":
        return grey
    coarse = grid.with_spacing(_BACKGROUND_MM)
    to_space = require_link(space, atlas).then(load_space(space).from_atlas)
    moved = resample(grey.data, atlas.grid, coarse, to_space.inverse())
    return Grey(moved, coarse, grey.black, grey.white)


def _picture(shares: np.ndarray, grid: Grid, background: Grey) -> tuple[Image.Image, tuple[str, ...]]:
    """Axial slices side by side, spread over the lesions, and the height of each."""
    loads = shares.sum(axis=(0, 1), dtype=np.float64)
    cumulative = np.cumsum(loads if loads.any() else np.ones_like(loads))
    indices = np.searchsorted(cumulative / cumulative[-1], np.linspace(0.05, 0.95, _SLICES))
    views = [slice_view(grid, 2, int(index), [(0, n) for n in grid.shape], _PIXELS) for index in indices]
    height, width = views[0].shape
    strip = Image.new("RGB", (width * len(views), height))
    for place, view in enumerate(views):
        levels = resample(shares, grid, view.grid).reshape(view.shape) / (shares.max() or 1)
        strip.paste(overlay(background.paint(view), paint_heat(levels)), (place * width, 0))
    return strip, tuple(f"z = {view.grid.centre_mm[2]:.0f} mm" for view in views)
