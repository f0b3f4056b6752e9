"""A MONAI transform that registers a scan slowly, so that a network can learn the result."""

from collections.abc import Hashable

import numpy as np
from monai.config import KeysCollection
from monai.transforms import MapTransform

from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.geometry import Grid, Mapping, Scan, resample_labels
from clinmorph.methods.auto.solve import EMPHASIS, register_auto
from clinmorph.methods.options import Options
from clinmorph.solvers.refinement.fit import Level, Tissues, refine, working_part
from data_prep.base import Changes, Item
from data_prep.volumes import as_field, as_labels, as_scan, grid_of

_VOXEL_MM = 2.0
# No finer than a network's field can follow.
_LEVELS = (
    Level(10, voxel_mm=4.0, steps=50, step_mm=1.5, smoothness=0.5, intensity=0, tissue=3.0),
    Level(6, voxel_mm=2.5, steps=30, step_mm=1.0, smoothness=0.6, window_mm=12, intensity=1.0, tissue=3.0),
    Level(4, voxel_mm=2.0, steps=30, step_mm=0.7, smoothness=0.4, window_mm=9, intensity=1.0, tissue=3.0),
)


class AddTeacherd(MapTransform):
    """Add `teacher`: the world displacement, in millimetres, that takes each point of the scan to the atlas.

    With a full label map, the refinement matches the true tissues. Otherwise it is `--method auto`'s result.
    """

    needs = ("to_atlas",)

    def __init__(self, keys: KeysCollection = "image", label_key: Hashable = "labels") -> None:
        super().__init__(keys)
        self.label_key = label_key

    def __call__(self, data: Item) -> Changes:
        scan, atlas = as_scan(data[self.keys[0]]), load_atlas()
        start = Mapping.from_affine(np.asarray(data["to_atlas"]))
        classes = tissue_classes(as_labels(data[self.label_key])) if self.label_key in data else None
        if classes is not None and (classes == TISSUES.index("white matter")).any():
            scan = working_part(scan, atlas, start)
            tissues = _one_hot(classes, grid_of(data[self.label_key]), scan)
            mapping = refine(scan, atlas, start, levels=_LEVELS, tissues=tissues)
        else:
            mapping = register_auto(scan, atlas, start, Options())
        grid = NETWORK_GRID.with_spacing(3.0)
        return {**data, "teacher": as_field(mapping, Grid(grid.shape, start.inverse().affine @ grid.affine))}


def _one_hot(classes: np.ndarray, grid: Grid, scan: Scan) -> Tissues:
    target = scan.grid.with_spacing(np.maximum(scan.grid.spacing_mm, _VOXEL_MM))
    certain = 255 * np.eye(len(TISSUES), dtype=np.uint8)
    return Tissues(certain[resample_labels(classes, grid, target)], target, EMPHASIS)
