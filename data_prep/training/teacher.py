"""A MONAI transform that registers a scan slowly, so that a network can learn the result."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from monai.config import KeysCollection
from monai.transforms import MapTransform

from clinmorph import pipeline
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import TISSUES, VENTRICLE_IDS, tissue_classes
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.plan import make_plan
from clinmorph.segmentation import Segmentation
from clinmorph.solvers.refinement.fit import Level, Tissues, refine, working_part
from clinmorph.visit import Visit
from data_prep.base import Changes, Item
from data_prep.volumes import as_field, as_labels, as_scan, as_volume, grid_of

_VOXEL_MM = 2.0
_LATERAL, _MIDLINE = "lateral ventricle", "third and fourth ventricle"
# No finer than a network's field can follow.
_LEVELS = (
    Level(10, voxel_mm=4.0, steps=50, step_mm=1.5, smoothness=0.5, intensity=0, tissue=3.0),
    Level(6, voxel_mm=2.5, steps=30, step_mm=1.0, smoothness=0.6, window_mm=12, intensity=1.0, tissue=3.0),
    Level(4, voxel_mm=2.0, steps=30, step_mm=0.7, smoothness=0.4, window_mm=9, intensity=1.0, tissue=3.0),
)
_EMPHASIS = tuple(4.0 if "ventricle" in name else 1.0 for name in TISSUES)


class AddTeacherd(MapTransform):
    """Add `teacher`: the world displacement, in millimetres, that takes each point of the scan to the atlas.

    With a full label map, the refinement matches the true tissues. Otherwise it is `--method auto`'s result,
    held to the scan's ventricle mask if it has one.

    Args:
        add_labels: a scan with no labels gets the atlas's, and `taught` says whether it did.
    """

    needs = ("to_atlas",)

    def __init__(
        self, keys: KeysCollection = "image", label_key: Hashable = "labels", add_labels: bool = False
    ) -> None:
        super().__init__(keys)
        self.label_key, self.add_labels = label_key, add_labels

    def __call__(self, data: Item) -> Changes:
        image, labels = data[self.keys[0]], data.get(self.label_key)
        scan, atlas = as_scan(image), load_atlas()
        start = Mapping.from_affine(np.asarray(data["to_atlas"]))
        classes = None if labels is None else tissue_classes(as_labels(labels))
        if classes is not None and (classes == TISSUES.index("white matter")).any():
            part = working_part(scan, atlas, start)
            tissues = _one_hot(classes, grid_of(data[self.label_key]), part)
            mapping = refine(part, atlas, start, levels=_LEVELS, tissues=tissues)
        else:
            visit, plan = Visit(scan, scan), make_plan()
            found = pipeline.segment(visit, plan, start)
            assert found is not None
            if labels is not None:
                shares = resample(np.isin(as_labels(labels), VENTRICLE_IDS), grid_of(labels), found.grid)
                found = with_ventricles(found, shares)
            mapping = pipeline.deform(visit, plan, start, found)
        grid = NETWORK_GRID.with_spacing(3.0)
        changes = {
            **data,
            "teacher": as_field(mapping, Grid(grid.shape, start.inverse().affine @ grid.affine)),
        }
        if self.add_labels:
            changes["taught"] = np.array(labels is None)
            if labels is None:
                changes[self.label_key] = as_volume(atlas.labels_on(scan.grid, mapping), scan.grid, image)
        return changes


def with_ventricles(found: Segmentation, shares: np.ndarray) -> Segmentation:
    """The network's tissues, corrected by each voxel's known share of ventricle."""
    others = found.probabilities.astype(np.float32)
    inside = np.zeros_like(others)
    # Where the network was sure and wrong, the usual neighbour of each ventricle takes its place.
    for name, neighbour in ((_LATERAL, "white matter"), (_MIDLINE, "background")):
        ventricle = found.classes.index(name)
        inside[..., ventricle] = others[..., ventricle] + 0.5 * (name == _LATERAL)
        others[..., found.classes.index(neighbour)] += inside[..., ventricle] / 500
        others[..., ventricle] = 0
    mixed = sum(
        part * (share / part.sum(-1))[..., None] for part, share in ((inside, shares), (others, 1 - shares))
    )
    lesions = found.lesions * (1 - shares)
    return replace(found, probabilities=np.rint(255 * mixed).astype(np.uint8), lesions=lesions)


def _one_hot(classes: np.ndarray, grid: Grid, scan: Scan) -> Tissues:
    target = scan.grid.with_spacing(np.maximum(scan.grid.spacing_mm, _VOXEL_MM))
    certain = 255 * np.eye(len(TISSUES), dtype=np.uint8)
    return Tissues(certain[resample_labels(classes, grid, target)], target, _EMPHASIS)
