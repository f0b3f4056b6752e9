"""One result, loaded: ours from its files, or another tool's by applying its transforms."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph.atlas import Target, load_atlas
from clinmorph.atlas.model import MANIFEST, SHIPPED_FOLDER
from clinmorph.errors import InputError
from clinmorph.evaluation.other_tools import Transforms, read_transforms
from clinmorph.evaluation.sources import Source
from clinmorph.geometry import Grid, Scan
from clinmorph.io import Input, read_labels
from clinmorph.io.images import read_image
from clinmorph.io.transforms import read_field
from clinmorph.plan import read_target
from clinmorph.results.folder import read_result
from clinmorph.runtime.input_warnings import ignore


@dataclass(frozen=True)
class Registered:
    """`labels` lie on `scan_grid`; the images lie on the atlas's."""

    atlas: Target
    status: str
    scan_grid: Grid
    transforms: Transforms
    labels: np.ndarray | None
    scan_in_atlas: np.ndarray
    confidence: np.ndarray
    lesions_in_atlas: np.ndarray | None = None


def load_registered(source: Source, scan: Scan | None, atlas: Target) -> Registered:
    if source.folder is None:
        assert scan is not None
        transforms = read_transforms(source.transforms, scan.grid, atlas.grid)
        mapping = transforms.mapping
        labels = None if atlas.labels is None else atlas.labels_on(scan.grid, mapping)
        return Registered(
            atlas, "ok", scan.grid, transforms, labels, *scan.resample(atlas.grid, mapping.inverse())
        )

    folder = source.folder  # its images repeat the headers of inputs, whose warnings are in result.json
    scan_in_atlas, atlas_grid = read_image(folder / "scan_in_atlas.nii.gz", warn=ignore)
    if not atlas_grid.matches(atlas.grid):
        raise InputError(f"{folder} was registered to another atlas. Name that one with --atlas.")
    if atlas.labels is None:
        labels, (_, scan_grid) = None, read_image(folder / "atlas_in_scan.nii.gz", warn=ignore)
    else:
        labels, scan_grid = read_labels(folder / "labels.nii.gz", warn=ignore)
    lesions = folder / "lesions_in_atlas.nii.gz"
    return Registered(
        atlas,
        read_result(folder)["quality"]["status"],
        scan_grid,
        Transforms(read_field(folder / "to_scan.nii.gz"), read_field(folder / "to_atlas.nii.gz")),
        labels,
        scan_in_atlas,
        read_image(folder / "confidence.nii.gz", warn=ignore)[0],
        read_image(lesions, warn=ignore)[0] > 0.5 if lesions.is_file() else None,
    )


def atlas_of(folder: Path) -> Target:
    """The atlas, or the image of `--to`, that a result names."""
    result = read_result(folder)
    paths, settings = result["atlas"], result.get("settings", {})
    image = Path(paths["image"] or "")
    if not image.is_file() and image.parent.parts[-3:] == SHIPPED_FOLDER.parts[-3:]:
        return load_atlas()  # made by another installation
    if not paths["image"] or not image.exists():
        raise InputError(
            f"{folder} was registered to {paths['image'] or 'an image in memory'}, which is not there."
        )
    return _read_atlas(image, paths["labels"], tuple(settings.items()))


@lru_cache(maxsize=2)
def _read_atlas(image: Path, labels: str | None, choices: tuple[tuple[str, Any], ...]) -> Target:
    if (image.parent / MANIFEST).is_file() and labels == str(image.with_name("labels.nii.gz")):
        return load_atlas(None if image.parent == SHIPPED_FOLDER else image.parent)
    chosen = dict(choices)

    def as_input(role: str, path: Path | str) -> Input:
        option = f"a new registration's {role}_{{}}"
        return Input(path, chosen.get(f"{role}_series"), chosen.get(f"{role}_volume"), option)

    return read_target(as_input("to", image), as_input("labels", labels) if labels else None)
