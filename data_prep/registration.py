"""MONAI dictionary transforms for the ends of a registration: read, align, and finish.

Between `AlignToAtlasd` and `FinishRegistrationd` an item holds:

- `scan`: the scan as it is registered, its lesions filled in, and `scan_weights` if some voxels count less;
- `to_atlas`: the 4x4 matrix from its world to the atlas's;
- `registration`: the `clinmorph.Registration` so far.
"""

import os
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from monai.config import KeysCollection
from monai.transforms import MapTransform
from monai.utils import ImageMetaKey, MetaKeys, SpaceKeys

import clinmorph
from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.geometry.intensity import with_dark_background
from clinmorph.io import read_scan
from clinmorph.results.quality import assess
from clinmorph.runtime.stopwatch import timed
from clinmorph.solvers.lesions import without_lesions
from clinmorph.solvers.refinement.fit import refine
from clinmorph.zoo import read_metadata
from data_prep.base import Changes, Item
from data_prep.slices import weighted_scan
from data_prep.volumes import as_volume

__all__ = ["AlignToAtlasd", "FinishRegistrationd", "LoadScand"]


class LoadScand(MapTransform):
    """Read files or DICOM folders as the command line does, into MetaTensors like `LoadImaged`'s.

    An item's `reader_options` choose the series and the volume. `<key>_weights` marks missing voxels, and
    `<key>_source` keeps the header and the reader's warnings for the result.
    """

    def __call__(self, data: Item) -> Changes:
        item = dict(data)
        for key in self.key_iterator(dict(data)):
            scan = read_scan(data[key], **item.get("reader_options", {}))
            if scan.grid.ndim != 3:
                raise InputError(f"{data[key]} is a 2D image, but bundles register 3D brain scans.")
            item[key], item[f"{key}_source"] = as_volume(scan.data, scan.grid), scan
            item[key].meta |= {
                ImageMetaKey.FILENAME_OR_OBJ: os.fspath(data[key]),
                MetaKeys.ORIGINAL_AFFINE: scan.grid.affine.copy(),
                MetaKeys.SPATIAL_SHAPE: np.array(scan.grid.shape),
                MetaKeys.ORIGINAL_CHANNEL_DIM: float("nan"),
            }
            if scan.weights is not None:
                item[f"{key}_weights"] = as_volume(scan.weights, scan.grid, item[key])
        return item


class OneKeyTransform(MapTransform):
    def __init__(self, keys: KeysCollection) -> None:
        super().__init__(keys)
        if len(self.keys) != 1:
            raise ValueError(
                f"An item is one registration, so {type(self).__name__} takes one key, not {keys}."
            )
        self.key = self.keys[0]


class AlignToAtlasd(OneKeyTransform):
    """The command line's checks and affine step. An item's `masks` may name `lesions` and `confidence` files.

    Args:
        rigid: find only a rotation and a shift, as FlowReg starts from.
    """

    def __init__(self, keys: KeysCollection, rigid: bool = False) -> None:
        super().__init__(keys)
        self.rigid = rigid

    def __call__(self, data: Item) -> Changes:
        item, volume = dict(data), data[self.key]
        method = "rigid" if self.rigid else "affine"
        aligned = clinmorph.register(_loaded_scan(data, self.key), method=method, **item.get("masks", {}))
        scan = replace(aligned.scan, data=with_dark_background(aligned.scan.data))
        if aligned.lesions is not None:
            scan = without_lesions(scan, aligned.lesions)
        for name in (self.key, "scan"):
            item[name] = as_volume(scan.data, scan.grid, volume)
            if scan.weights is not None:
                item[f"{name}_weights"] = as_volume(scan.weights, scan.grid, volume)
        return item | {"to_atlas": aligned.start.affine, "registration": aligned}


class FinishRegistrationd(OneKeyTransform):
    """Complete `registration` with the key's mapping and its quality check. Add `labels` on the scan's grid.

    Args:
        bundle_root: the bundle whose method the result names.
        refine: follow the network by the refinement, as `--refine` does.
    """

    def __init__(
        self, keys: KeysCollection, bundle_root: str, refine: bool = False, device: str | torch.device = "cpu"
    ) -> None:
        super().__init__(keys)
        metadata = read_metadata(Path(bundle_root))
        self.method, model = metadata["clinmorph"]["method"], metadata["clinmorph"]["model"]
        self.weights_name = metadata["name"] if self.method == model else model  # as the methods name them
        self.refine, self.device = refine and self.method != "auto", str(device)

    def __call__(self, data: Item) -> Changes:
        aligned, mapping, scan = data["registration"], data[self.key], working_scan(data)
        seconds, hashes = dict(aligned.seconds), dict(aligned.weight_hashes)
        if self.refine:
            with timed(seconds, "refinement"):
                mapping = refine(scan, aligned.atlas, mapping, device=self.device)
        mapping = mapping.with_inverse(mapping.inverse())
        if "weights_sha256" in data:
            hashes[self.weights_name] = data["weights_sha256"]
        result = replace(
            aligned,
            mapping=mapping,
            method=self.method,
            quality=assess(scan, aligned.atlas, mapping, data.get("findings", {}).get("tissues")),
            settings=aligned.settings | {"refine": self.refine, "device": self.device},
            seconds=seconds,
            weight_hashes=hashes,
        )
        return {**data, "registration": result, "labels": as_volume(result.labels, scan.grid, data["scan"])}


def working_scan(item: Item, key: Hashable = "scan") -> Scan:
    """A key's voxels, with what the reader knew of how they were acquired."""
    return _with_voxels(item["registration"].scan, weighted_scan(item, key))


def _loaded_scan(item: Item, key: Hashable) -> Scan:
    meta = getattr(item[key], "meta", {})
    name = meta.get(ImageMetaKey.FILENAME_OR_OBJ, "The scan")
    try:
        scan = weighted_scan(item, key)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error
    if meta.get(MetaKeys.SPACE, SpaceKeys.RAS) != SpaceKeys.RAS:
        raise InputError(f"{name} was loaded with an LPS affine. Load it with `affine_lps_to_ras=True`.")
    if not np.isfinite(scan.data).all():
        raise InputError(f"{name} has voxels that are not numbers. `LoadScand` counts them as not acquired.")
    source = item.get(f"{key}_source")
    return scan if source is None else _with_voxels(source, scan)


def _with_voxels(source: Scan, scan: Scan) -> Scan:
    """A header holds only while no transform has changed the grid."""
    if source.grid.matches(scan.grid):
        return replace(source, data=scan.data, weights=scan.weights)
    return replace(scan, warnings=source.warnings)
