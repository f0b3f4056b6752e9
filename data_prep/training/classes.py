"""The classes on which the registration networks are taught and scored."""

import numpy as np

from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.geometry import Grid, resample_labels
from clinmorph.geometry.levels import looked_up
from data_prep.base import Item
from data_prep.volumes import as_labels, grid_of

# The four ventricles are one class, as in cohorts that have only a ventricle mask.
CLASSES = tuple("ventricles" if "lateral" in name else name for name in TISSUES if "third" not in name)
VENTRICLES, UNKNOWN = CLASSES.index("ventricles"), 255
CLASS_OF_TISSUE = np.array(
    [CLASSES.index(name) if name in CLASSES else VENTRICLES for name in TISSUES], np.uint8
)

_CLASS_OF_ID = CLASS_OF_TISSUE[tissue_classes(np.arange(256))]


def classes_of(labels: np.ndarray) -> np.ndarray:
    """Each Neuromorphometrics id's index into `CLASSES`."""
    return looked_up(_CLASS_OF_ID, labels.clip(0, 255).astype(np.uint8, copy=False))


def classes_on(item: Item, grid: Grid) -> np.ndarray:
    """The item's labels on a grid in its world, as indices into `CLASSES`, or `UNKNOWN`."""
    if "labels" not in item:
        return np.full(grid.shape, UNKNOWN, np.uint8)
    # Counted from 1, so that what lies out of view wraps round to UNKNOWN.
    return resample_labels(classes_of(as_labels(item["labels"])) + 1, grid_of(item["labels"]), grid) - 1
