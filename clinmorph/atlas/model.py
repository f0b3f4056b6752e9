"""What a scan is registered to, and an atlas's folder on disk."""

import hashlib
import json
import os
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, ClassVar

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample_labels
from clinmorph.geometry.sampling import resample_likeliest_labels
from clinmorph.io import read_labels, read_scan, write_image
from clinmorph.io.ownership import Output
from clinmorph.io.transforms import read_field, write_field
from clinmorph.runtime.parallel import kernel, run_ranges

FORMAT_VERSION = 2
SHIPPED_FOLDER = Path(__file__).parent / "data"
DETAIL_FILE = Path(__file__).parent / "detail" / "detail.nii.gz"  # what sharpens its image to 1 mm
MANIFEST = "atlas.json"
IMAGE_FILES = ("image.nii.gz", "labels.nii.gz", "probabilities.nii.gz")
LINK_FILE = "from_shipped_to_atlas.nii.gz"  # as ITK's fields are named: for the way that images go
_DAMAGE: Any = (OSError, EOFError, ValueError, KeyError, isal_zlib.error, HeaderDataError, WrapStructError)

# The brain's box in MNI152 space, on which the 3D networks work.
NETWORK_GRID = Grid.centred((80, 96, 80), 2.0, (0.0, -18.0, 8.0))
# About the whole head. A mean deformation is smooth, so 3 mm holds it.
SHAPE_GRID = Grid.centred((63, 77, 62), 3.0, (0.0, -15.0, 10.5))


@dataclass(frozen=True, eq=False)
class Target:
    """What a scan is registered to: any image, with integer `labels` on its grid or without."""

    image: Scan
    labels: np.ndarray | None = None
    label_names: dict[int, str] = field(default_factory=dict)
    image_path: Path | None = None
    labels_path: Path | None = None

    #: What messages and pages call it, and the part of it that is to be aligned.
    noun: ClassVar[str] = "target"
    subject: ClassVar[str] = "target"

    @property
    def grid(self) -> Grid:
        return self.image.grid

    def labels_on(self, grid: Grid, mapping: Mapping) -> np.ndarray:
        """The labels on another grid. `mapping` takes its points to the target's."""
        assert self.labels is not None
        return resample_labels(self.labels, self.grid, grid, mapping)


@dataclass(frozen=True, eq=False)
class Atlas(Target):
    """A whole head whose brain is labelled, as `clinmorph atlas build` makes it.

    Attributes:
        tissues: uint8 probabilities (255 is certain) of shape (*grid.shape, 16), in the order of `TISSUES`.
        link: takes its points to the shipped atlas's. Both lie in MNI152's frame, so it has no affine part,
            and one affine step serves both. The shipped atlas has none, nor has one of format 1.
    """

    labels: np.ndarray
    tissues: np.ndarray = field(kw_only=True)
    link: Mapping | None = field(default=None, kw_only=True)

    noun: ClassVar[str] = "atlas"
    subject: ClassVar[str] = "brain"

    @cached_property
    def brain(self) -> np.ndarray:
        return self.labels > 0

    @cached_property
    def sha256(self) -> str:
        """Of its image and labels, so that a bundle knows it again wherever its folder lies."""
        return hashlib.sha256(self.image.data.tobytes() + self.labels.tobytes()).hexdigest()

    @property
    def for_networks(self) -> "Atlas":
        """The atlas that aligns a scan and helps to segment it: the one that the networks learnt with."""
        return self if self.link is None else load_atlas()

    def labels_on(self, grid: Grid, mapping: Mapping) -> np.ndarray:
        """The probabilities place the borders more finely than the voxels do."""
        classes = tissue_classes(np.arange(256))
        return resample_likeliest_labels(self.labels, self.tissues, classes, self.grid, grid, mapping)


def load_atlas(folder: str | os.PathLike[str] | None = None) -> Atlas:
    """Open a folder made by `clinmorph atlas build`. The default is the atlas that ships."""
    return _shipped_atlas() if folder is None else _read_atlas(Path(folder).resolve())


def save_atlas(
    atlas: Atlas, folder: str | os.PathLike[str], provenance: dict[str, Any], overwrite: bool = False
) -> None:
    manifest = {
        "format_version": FORMAT_VERSION,
        **provenance,
        "linked": atlas.link is not None,
        "tissues": TISSUES,
        "label_names": atlas.label_names,
    }
    with Output(Path(folder), "atlas", overwrite).replacing(MANIFEST) as partial:
        write_image(partial / "image.nii.gz", np.rint(atlas.image.data).astype(np.uint8), atlas.grid)
        write_image(partial / "labels.nii.gz", atlas.labels, atlas.grid)
        write_image(partial / "probabilities.nii.gz", atlas.tissues, atlas.grid)
        if atlas.link is not None:
            write_field(partial / LINK_FILE, atlas.link, SHAPE_GRID)
        (partial / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")


@cache
def _shipped_atlas() -> Atlas:
    return _read_atlas(SHIPPED_FOLDER)


def _read_atlas(folder: Path) -> Atlas:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version, names = manifest["format_version"], manifest["label_names"]
        tissues = read_tissues(folder / "probabilities.nii.gz")
    except _DAMAGE as error:
        raise InputError(f"{folder} is not a whole atlas from `clinmorph atlas build`: {error}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} has atlas format {version}, which needs a newer clinmorph.")
    image, labels = read_scan(folder / "image.nii.gz"), read_labels(folder / "labels.nii.gz")[0]
    shapes_fit = tissues.shape == (*labels.shape, len(TISSUES)) and labels.shape == image.grid.shape
    if not shapes_fit or labels.dtype != np.uint8:
        raise InputError(f"{folder} is damaged: its image, labels and probabilities do not belong together.")
    return Atlas(
        image=image,
        labels=labels,
        label_names={int(label): name for label, name in names.items()},
        tissues=tissues,
        image_path=folder / "image.nii.gz",
        labels_path=folder / "labels.nii.gz",
        link=read_field(folder / LINK_FILE) if manifest.get("linked") else None,
    )


def read_tissues(path: Path) -> np.ndarray:
    """An atlas's probabilities. Unpacked in place: each copy of 34 MB shows in a run."""
    with igzip.open(path) as file:
        image = nib.Nifti1Image.from_stream(file)
        proxy: Any = image.dataobj
        if (proxy.dtype, proxy.slope, proxy.inter) != (np.uint8, 1, 0) or image.shape[3:] != (len(TISSUES),):
            raise ValueError("its probabilities are not plain bytes")
        stored = np.empty(image.shape[::-1], np.uint8)
        file.seek(proxy.offset)
        # A plane at a time, since the reader fills a copy first. The last read reaches the checksum.
        planes = stored.reshape(-1, *stored.shape[-2:])
        if sum(file.readinto(plane.reshape(-1)) for plane in planes) != stored.size or file.read(1):
            raise ValueError("its probabilities have the wrong length")
    tissues = np.empty(image.shape, np.uint8)
    run_ranges(_reverse_axes, image.shape[1], stored, tissues)
    return tissues


@kernel
def _reverse_axes(start: int, stop: int, stored: np.ndarray, out: np.ndarray) -> None:
    """In an order that stays in the cache, as NumPy's copy does not."""
    for j in range(start, stop):
        for k in range(out.shape[2]):
            for i in range(out.shape[0]):
                for tissue in range(len(TISSUES)):
                    out[i, j, k, tissue] = stored[tissue, k, j, i]
