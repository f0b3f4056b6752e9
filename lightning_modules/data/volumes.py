"""Samples and examples of whole volumes on the network's grid, which are the default."""

from typing import Any

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping
from clinmorph.geometry.levels import INTENSITIES, as_levels, looked_up
from clinmorph.methods.sparsevm.inputs import network_grid
from data_prep.base import Item
from data_prep.training.classes import classes_on
from data_prep.training.pool import Sample
from data_prep.volumes import as_array, as_mapping, grid_of


def volume_sample(item: Item, spacing_mm: float, teacher_grid: Grid, atlas: Atlas) -> Sample:
    """Uint8 volumes: `image` and `confidence`, where 255 is 1, and `classes`."""
    grid = grid_of(item["image"])
    if "image_confidence" not in item or grid.shape != network_grid(spacing_mm).shape:
        raise InputError(
            "data.transforms must leave the image on the network's grid. It needs {_target_: "
            'ConfidenceMaskd, keys: image, affine_key: to_atlas, spacing_mm: "@spacing_mm"}.'
        )
    sample = {
        "image": as_levels(as_array(item["image"])[0]),
        "confidence": as_levels(as_array(item["image_confidence"])[0]),
        "classes": classes_on(item, grid),
    }
    if "teacher" in item:
        taught = Mapping.from_affine(np.linalg.inv(item["to_atlas"])).then(teacher_to(atlas, item))
        sample["teacher_mm"] = np.moveaxis(taught.displacement_mm(teacher_grid), -1, 0).copy()
    if "taught" in item:
        sample["taught"] = item["taught"]
    return sample


def volume_example(sample: Sample, rng: np.random.Generator | None, teacher_grid: Grid) -> dict[str, Any]:
    intensities = INTENSITIES
    if rng is not None:
        if rng.random() < 0.5 and may_mirror(sample):
            sample = {name: sample[name][::-1].copy() for name in sample.keys() - {"teacher_mm", "taught"}}
        intensities = intensities ** np.float32(np.exp(rng.uniform(-0.25, 0.25)))
    has_teacher = "teacher_mm" in sample
    return {
        "image": looked_up(intensities, sample["image"])[None],
        "confidence": sample["confidence"][None] * np.float32(1 / 255),
        "classes": sample["classes"][None],
        "teacher_mm": sample["teacher_mm"] if has_teacher else np.zeros((3, *teacher_grid.shape), np.float32),
        "has_teacher": has_teacher,
        # For a module's own random choices, which then do not depend on the number of devices.
        "seed": 0 if rng is None else int(rng.integers(2**31)),
    }


def teacher_to(atlas: Atlas, item: Item) -> Mapping:
    """An item's teacher leads to the shipped atlas, and from there back along the link of any other."""
    teacher = as_mapping(item["teacher"])
    return teacher if atlas.link is None else teacher.then(atlas.link.inverse())


def may_mirror(sample: Sample) -> bool:
    """The atlas is not symmetric, so a mirrored sample loses its teacher. Only the few real scans do."""
    return "teacher_mm" not in sample or "taught" in sample
