"""MONAI dictionary transforms for the pipeline's stages: read, align, and finish.

Between `AlignToAtlasd` and `FinishRegistrationd` an item holds:

- `scan`: the scan as it is registered, its lesions filled in, and `scan_weights` if some voxels count less;
- `to_atlas`: the 4x4 matrix from its world to the atlas's;
- `visit` and `start`: what the pipeline's first two stages gave;
- `models`: by role, those that have run in place of the shipped ones.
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

from clinmorph import pipeline
from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.io import Input, read_scan
from clinmorph.plan import make_plan
from clinmorph.runtime.stopwatch import Stopwatch
from clinmorph.visit import Inputs, Visit, read_visit
from clinmorph.zoo import Model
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
        item, plan = dict(data), make_plan("rigid" if self.rigid else "affine")
        masks = {
            kind: mask if isinstance(mask, Input) else Input(mask)
            for kind, mask in item.get("masks", {}).items()
            if mask is not None
        }
        visit = read_visit(Inputs(_loaded_scan(data, self.key), {}, **masks), plan.target)
        visit, start = pipeline.align(visit, plan)
        scan = visit.working
        for name in (self.key, "scan"):
            item[name] = as_volume(scan.data, scan.grid, data[self.key])
            if scan.weights is not None:
                item[f"{name}_weights"] = as_volume(scan.weights, scan.grid, data[self.key])
        return item | {"to_atlas": start.affine, "visit": visit, "start": start, "models": {}}


class FinishRegistrationd(OneKeyTransform):
    """Add `registration`, the result of the key's mapping, and `labels` on the scan's grid.

    Args:
        bundle_root: the bundle whose method the result names.
        refine: follow the network by the refinement, as `--refine` does.
        atlas: the folder of the atlas that the mapping leads to, if that is not the shipped one.
    """

    def __init__(
        self,
        keys: KeysCollection,
        bundle_root: str,
        refine: bool = False,
        device: str | torch.device = "cpu",
        atlas: str | None = None,
    ) -> None:
        super().__init__(keys)
        self.bundle, self.refine, self.device = Path(bundle_root), refine, str(device)
        self.atlas = atlas
        self.role = Model.load(self.bundle).role

    def __call__(self, data: Item) -> Changes:
        visit, start = visit_of(data), data["start"]
        plan = make_plan(bundles=[self.bundle], refine=self.refine, atlas=self.atlas, device=self.device)
        if "weights_sha256" in data:
            ran = replace(plan.options.models[self.role], sha256=data["weights_sha256"])
            plan = plan.with_models({self.role: ran})
        plan = plan.with_models(data["models"])
        found = data.get("segmentation") or pipeline.segment(visit, plan, start)
        result = pipeline.finish(visit, plan, start, found, data[self.key], Stopwatch())
        assert result.labels is not None
        labels = as_volume(result.labels, visit.scan.grid, data["scan"])
        return {**data, "registration": result, "labels": labels}


def visit_of(item: Item, key: Hashable = "scan") -> Visit:
    """The item's visit, in which a key's voxels are those to be registered."""
    return replace(item["visit"], working=_with_voxels(item["visit"].scan, weighted_scan(item, key)))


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
