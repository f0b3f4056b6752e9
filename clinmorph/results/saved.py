"""A result folder, opened with the names that a `Registration` has."""

import os
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from clinmorph.atlas.spaces import is_shipped_image
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.io.tables import read_table
from clinmorph.pictures.mosaic import as_png, mosaic, telling_views
from clinmorph.results.folder import REGIONS, read_result
from clinmorph.results.frames import Frames
from clinmorph.results.lesion_table import Lesion
from clinmorph.results.quality import Quality
from clinmorph.results.regions import Region
from clinmorph.results.registration import NOTEBOOK_PIXELS, described


def _stored(name: str, dtype: type | None = None) -> Any:
    return cached_property(lambda self: self._array(name, dtype))


class SavedResult:
    """What `clinmorph.load` returns for one scan. A file is read when it is asked for.

    What the folder lacks is None, as it is for a `Registration` that has none.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).absolute()
        self._manifest = stored = read_result(self.folder)
        self._frames = Frames(self.folder)
        quality = {one.name: stored["quality"].get(one.name) for one in fields(Quality)}
        quality |= {name: tuple(quality[name] or ()) for name in ("reasons", "doubtful_regions")}
        self.quality = Quality(**quality)
        self.method: str = stored["method"]
        self.settings: dict[str, Any] = stored["settings"]
        self.warnings: list[str] = stored["warnings"]
        self.weight_hashes: dict[str, str] = stored["weights_sha256"]
        self.contrasts: dict[str, str] = {
            role: one["contrast"]
            for role, one in {"scan": stored, **stored["sequences"]}.items()
            if one.get("contrast")
        }
        self.volumes_ml: dict[int, float | None] = {int(n): ml for n, ml in stored["volumes_ml"].items()}
        self.brain_ml: float | None = stored["brain_ml"]
        self.intracranial_ml: float | None = stored["intracranial_ml"]
        self.ventricles_ml: float | None = stored["ventricles_ml"]
        self.wmh_ml: float | None = (stored["wmh"] or {}).get("volume_ml")
        self.not_measured: dict[str, str] = stored["not_measured"]

    def __repr__(self) -> str:
        return described(self, f"in {self.folder}")

    def _repr_png_(self) -> bytes:
        """The folder holds no copy of the scan, so it is brought back from the atlas's grid."""
        grid = self.grid_of("scan")
        scan = Scan(resample(self.scan_in_atlas, self.grid_of("atlas"), grid, self.mapping), grid)
        target = self._manifest["atlas"]
        anatomical = bool(target["tissues"]) or is_shipped_image(target["image"])
        views = telling_views(scan, NOTEBOOK_PIXELS, self.labels, anatomical)
        return as_png(mosaic(scan, views, self.labels, self.atlas_in_scan, anatomical, self.wmh))

    labels = _stored("labels")
    segmentation = _stored("segmentation")
    brain_mask = _stored("brain_mask", bool)
    wmh = _stored("wmh", bool)
    wmh_probability = _stored("wmh_probability", np.float32)
    lesions_in_atlas = _stored("lesions_in_atlas", bool)
    atlas_in_scan = _stored("atlas_in_scan", np.float32)
    scan_in_atlas = _stored("scan_in_atlas", np.float32)
    confidence = _stored("confidence", np.float32)

    def image(self, name: str) -> nib.Nifti1Image:
        """The file `name`.nii.gz, such as `labels` or `scan_in_atlas`."""
        names = [file.removesuffix(".nii.gz") for file in self._manifest["files"] if file.endswith(".nii.gz")]
        if name not in names:
            raise InputError(f"{self.folder} has no image {name!r}. Choose from {', '.join(names)}.")
        if not (path := self.folder / f"{name}.nii.gz").exists():
            raise InputError(f"{path} is missing. Register the scan again.")
        image: Any = nib.load(path)
        return image  # type: ignore[no-any-return]

    @cached_property
    def mapping(self) -> Mapping:
        """Takes points of the scan to points of the atlas (RAS, millimetres)."""
        return self.mapping_to("atlas")

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self.mapping.inverse().jacobian(self.grid_of("atlas"))

    @cached_property
    def parcellations(self) -> dict[str, np.ndarray]:
        return {name: self._array(f"parcellation_{name}") for name in self._manifest["parcellations"]}

    @cached_property
    def regions(self) -> list[Region]:
        return self._rows(REGIONS, Region) or []

    @cached_property
    def wmh_lesions(self) -> list[Lesion] | None:
        return self._rows("wmh.csv", Lesion)

    def grid_of(self, space: str) -> Grid:
        self._frames.check(space)
        return self._frames.frame(space).grid

    def mapping_to(self, space: str) -> Mapping:
        self._frames.check(space)
        ndim = len(self._manifest["scan"]["shape"])
        there, back = self._frames.mapping("scan", space, ndim), self._frames.mapping(space, "scan", ndim)
        return there.with_inverse(back)

    def scan_in(self, space: str) -> np.ndarray | None:
        """Here and below, `space` is one that was saved."""
        return self._in("scan", space, np.float32)

    def sequence_in(self, name: str, space: str) -> np.ndarray | None:
        return self._in(name, space, np.float32)

    def lesions_in(self, space: str) -> np.ndarray | None:
        return self._in("lesions", space, bool)

    def wmh_in(self, space: str) -> np.ndarray | None:
        return self.wmh if space == "scan" else self._in("wmh", space, bool)

    def _in(self, name: str, space: str, dtype: type) -> np.ndarray | None:
        """None for what the visit never had, and an error for a space in which it was not saved."""
        if f"{name}_in_atlas.nii.gz" not in self._manifest["files"]:
            return None
        self.image(f"{name}_in_{space}")
        return self._array(f"{name}_in_{space}", dtype)  # type: ignore[no-any-return]

    def _array(self, name: str, dtype: type | None = None) -> Any:
        if f"{name}.nii.gz" not in self._manifest["files"]:
            return None
        data = np.ascontiguousarray(self.image(name).dataobj, dtype)
        return data.squeeze() if len(self._manifest["scan"]["shape"]) == 2 else data

    def _rows(self, file: str, kind: Any) -> list[Any] | None:
        if file not in self._manifest["files"]:
            return None
        rows = read_table(self.folder / file, [fields(kind)[0].name]).rows
        return [kind(*(_cell(row.get(one.name, ""), one.type) for one in fields(kind))) for row in rows]


def _cell(text: str, kind: object) -> object:
    return text if kind is str else int(text) if kind is int else float(text) if text else None
