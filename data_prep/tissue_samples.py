"""Cached slice stacks for the tissue network, and the crops that a step draws from them. Internal."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, resample_labels
from clinmorph.io import read_labels
from clinmorph.io.cohorts import Case
from clinmorph.methods.auto.slice_stack import BRIGHTEST, neighbours, network_input, slice_stack, slices_first
from clinmorph.simulate import random_pose
from data_prep.pool import UNKNOWN, Sample, cached_affine
from data_prep.synthesis import Head, degrade, paint_contrast, slab_stack

_LATERAL, _MIDLINE = TISSUES.index("lateral ventricle"), TISSUES.index("third and fourth ventricle")
_IMAGE_SCALE = 255 / BRIGHTEST
_HELD_OUT_SLICES = 12


def synthetic_stacks(case: Case, seeds: Sequence[int], training: bool, cache: Path) -> Iterator[Sample]:
    """For a labelled T1 head: one stack of slab components a seed."""
    if "labels" not in case.files:
        raise InputError(f"{case.image} has no labels, so no contrast can be synthesised from it.")
    scan = case.read_scan()
    head = Head.of(scan, _labels_on(case.files["labels"], scan.grid))
    to_atlas = cached_affine(case, scan, cache)
    for seed in seeds:
        yield {
            **slab_stack(head, to_atlas, np.random.default_rng(seed), training),
            "labelled": np.array(True),
        }


def real_stack(case: Case, training: bool) -> Sample:
    """A scan's own slices. Where it has no labels, the registered atlas's stand in.

    A held-out scan is registered on intensities alone, so that its score owes nothing to the network.
    """
    result = clinmorph.register(
        case.image,
        method="auto" if training else "affine",
        refine=True,
        lesions=case.files.get("lesions"),
        confidence=case.files.get("confidence"),
        **case.reader_options(),
    )
    if result.quality.status == "failed":
        raise InputError(
            f"{case.image} does not register, so remove it from the cohort. {result.quality.reasons[0]}"
        )
    stack = slice_stack(result.scan, result.atlas, result.start)
    assert stack.slice_axis is not None and result.atlas.labels is not None
    grid = slices_first(stack.grid, stack.slice_axis)
    classes = tissue_classes(resample_labels(result.atlas.labels, result.atlas.grid, grid, result.mapping))
    if "labels" in case.files:
        given = tissue_classes(_labels_on(case.files["labels"], grid))
        if np.mean(given[classes > 0] == classes[classes > 0]) < 0.3:
            raise InputError(f"{case.files['labels']} does not match its scan in Neuromorphometrics ids.")
        classes = given
    elif "ventricles" in case.files:
        is_ventricle = _labels_on(case.files["ventricles"], grid) > 0
        classes[np.isin(classes, (_LATERAL, _MIDLINE)) & ~is_ventricle] = UNKNOWN
        classes[is_ventricle & (classes != _MIDLINE)] = _LATERAL
    return {
        "image": np.rint(np.moveaxis(stack.data, stack.slice_axis, 0) * _IMAGE_SCALE).astype(np.uint8),
        "classes": classes,
        "placement": result.start.affine @ grid.affine,
        "spacing_mm": grid.spacing_mm,
        "labelled": np.array("labels" in case.files),
    }


def training_crops(sample: Sample, count: int, side: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Square crops of random slices, each in its own contrast: `image` is (count, side, side, 19)."""
    sample = _padded(sample, side)
    slices, height, width = sample["classes"].shape
    # The deep structures are small and lie in few slices, so those are drawn more often.
    deep = (sample["classes"][:, ::2, ::2] >= _LATERAL).sum(axis=(1, 2))
    chances = np.sqrt(deep / max(deep.max(), 1)) + 0.4
    crops = []
    for index in rng.choice(slices, count, p=chances / chances.sum()):
        top, left = (int(rng.integers(0, n - side + 1)) for n in (height, width))
        crops.append(_crop(sample, int(index), slice(top, top + side), slice(left, left + side), rng, True))
    return _stacked(crops)


def held_out_slices(sample: Sample) -> dict[str, np.ndarray]:
    """Whole slices, evenly spread, the same at every call."""
    sample = _padded(sample, 0)
    indices = np.unique(np.linspace(0, len(sample["classes"]) - 1, _HELD_OUT_SLICES + 2)[1:-1].astype(int))
    rng = np.random.default_rng(int(sample["classes"].sum()))
    return _stacked([_crop(sample, int(index), slice(None), slice(None), rng, False) for index in indices])


def _crop(
    sample: Sample, index: int, rows: slice, columns: slice, rng: np.random.Generator, training: bool
) -> tuple[np.ndarray, np.ndarray]:
    in_atlas = Grid(sample["classes"].shape, sample["placement"])
    triple = neighbours(Grid(in_atlas.shape, np.diag([*sample["spacing_mm"], 1])))[index]
    if training and rng.random() < 0.06:  # as at the end of a stack
        triple[rng.choice([0, 2])] = index
    if "components" in sample:
        image = paint_contrast(sample["components"][triple, :, rows, columns], sample["levels"], rng)
    else:
        image = sample["image"][triple, rows, columns] / np.float32(_IMAGE_SCALE)
        image = degrade(image, rng) if training else image
    # The affine step errs by a few millimetres on real scans, and the network must not trust it further.
    error = random_pose(rng, in_atlas.centre_mm, 3.0, 0.04, 3.0) if training else np.eye(4)
    plane = in_atlas.cropped((slice(index, index + 1), rows, columns))
    inputs = network_input(np.moveaxis(image, 0, -1)[None], plane, load_atlas(), Mapping.from_affine(error))
    return inputs[0], sample["classes"][index, rows, columns]


def _stacked(crops: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, np.ndarray]:
    return {"image": np.stack([crop[0] for crop in crops]), "classes": np.stack([crop[1] for crop in crops])}


def _padded(sample: Sample, side: int) -> Sample:
    """Slices at least `side` across; without one, a multiple of 8 across."""
    missing = [max(side - n, 0) if side else -n % 8 for n in sample["classes"].shape[1:]]
    if not any(missing):
        return sample
    padded = dict(sample)
    for name, fill in (("components", 0), ("image", 0), ("classes", UNKNOWN)):
        if name in sample:
            widths = [(0, 0)] * (sample[name].ndim - 2) + [(0, n) for n in missing]
            padded[name] = np.pad(sample[name], widths, constant_values=fill)
    return padded


def _labels_on(path: Path, grid: Grid) -> np.ndarray:
    labels, own = read_labels(path)
    return labels if own.matches(grid) else resample_labels(labels, own, grid)
