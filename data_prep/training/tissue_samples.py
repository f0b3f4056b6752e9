"""Stacks of slices for the tissue network, and the crops that a step draws from them.

A stack's slices are its first axis, and its other axes follow the atlas's.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import OUTER_FLUID_IDS, TISSUE_IDS, TISSUES, tissue_classes
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.io.cohorts import Case
from clinmorph.runtime.input_warnings import warn_user
from clinmorph.segmentation import segment_tissues
from clinmorph.segmentation.slice_stack import brain_at_one, neighbours, slice_stack, slices_first
from clinmorph.segmentation.whole_scan import contrast_of, input_maps
from clinmorph.simulate import random_pose
from clinmorph.solvers.affine.rigid import align_rigid
from clinmorph.zoo import Model
from data_prep.base import Changes, Item
from data_prep.synthesis.anatomy import TEMPORAL_HORN_IDS
from data_prep.synthesis.cranium import real_shrinking
from data_prep.training.classes import UNKNOWN
from data_prep.training.items import cached_affine
from data_prep.training.pool import Sample
from data_prep.training.teacher import with_ventricles
from data_prep.volumes import as_labels, as_scan, as_volume, grid_of

FLUID = len(TISSUES)  # the class after the atlas's

_LATERAL = TISSUES.index("lateral ventricle")
_SURE = 0.8 * 255
_HELD_OUT_SLICES = 12
_THICK_MM = (4.0, 7.5)
_SKULL_ONLY_CHANCE = 0.3
_POSE_ERROR = 3.0, 0.05, 4.0  # degrees, scale and millimetres
_FLAGS = ("labelled", "has_ventricles", "has_fluid", "skull_only")
_CLASS_OF_ID = np.append(tissue_classes(np.arange(UNKNOWN)), np.uint8(UNKNOWN))
_CLASS_OF_ID[list(OUTER_FLUID_IDS)] = FLUID
_ID_OF_CLASS = np.full(UNKNOWN + 1, UNKNOWN, np.uint8)
_ID_OF_CLASS[: len(TISSUES)] = [ids[-1] for ids in TISSUE_IDS.values()]


def real_stack(case: Case, training: bool, pixel_mm: float) -> Changes:
    """A scan's own slices. Where it has no labels, the default's result stands in.

    A held-out scan is registered on intensities alone, so that its score owes nothing to the network.
    """
    masks = {kind: case.files.get(kind) for kind in ("lesions", "confidence")}
    choices = {f"{kind}_{name}": one for kind in masks for name, one in case.reader_options(kind).items()}
    options: dict[str, Any] = masks | choices | case.reader_options()
    result = clinmorph.register(case.image, method="auto" if training else "affine", refine=True, **options)
    if result.quality.status == "failed":
        raise InputError(
            f"{case.image} does not register, so remove it from the cohort. {result.quality.reasons[0]}"
        )
    image, grid = _slices(result.scan, result.start, pixel_mm)
    assert result.atlas.labels is not None
    classes = tissue_classes(resample_labels(result.atlas.labels, result.atlas.grid, grid, result.mapping))
    scan = result.scan
    for warning in result.warnings:
        warn_user(f"{case.image}: {warning}")
    ventricles = case.read_mask("ventricles", scan, any_grid=True)
    if (labels := case.read_labels(scan, any_grid=True)) is not None:
        given = tissue_classes(resample_labels(labels, scan.grid, grid))
        if np.mean(given[classes > 0] == classes[classes > 0]) < 0.3:
            raise InputError(f"{case.files['labels']} does not match its scan in Neuromorphometrics ids.")
        classes = given
    elif training or ventricles is not None:
        tissues = result.found
        assert tissues is not None
        if ventricles is not None:
            tissues = with_ventricles(tissues, resample(ventricles, scan.grid, tissues.grid))
        found = resample_labels(tissues.atlas_tissues.argmax(-1).astype(np.uint8), tissues.grid, grid)
        is_sure = resample(tissues.atlas_tissues.max(-1), tissues.grid, grid) > _SURE
        # The atlas is smoother than any brain, so it overrules only what the network is unsure of.
        classes = found if ventricles is not None else np.where(is_sure, found, classes)
    return {
        "image": as_volume(image, grid),
        "labels": as_volume(_ID_OF_CLASS[classes], grid),
        "to_atlas": result.start.affine,
        "labelled": np.array("labels" in case.files),
        "has_ventricles": np.array(ventricles is not None),
    }


def visit_stacks(
    case: Case, others: Sequence[Case], seeds: Sequence[int], cache: Path, pixel_mm: float, training: bool
) -> Iterator[Changes]:
    """For each seed, a scan and `other`, another sequence of its visit, on the same thicker slices.

    In many the brain has shrunk in its skull, in both alike. The shipped network says where the brain is.
    In some for training, `other` is the scan itself and it alone has shrunk: they are `skull_only`.
    """
    scan = case.read_scan()
    to_atlas = cached_affine(case, scan, cache)
    image, grid = _slices(scan, Mapping.from_affine(to_atlas), pixel_mm)
    found = segment_tissues(Model.load("tissue"), scan, load_atlas(), Mapping.from_affine(to_atlas))
    brain = smooth(1 - found.atlas_tissues[..., 0] / np.float32(255), found.grid, 2.5)
    aligned = []
    for sequence in (other.read_scan() for other in others):
        to_sequence = align_rigid(scan, sequence)
        in_view = resample(np.ones(sequence.grid.shape, bool), sequence.grid, grid, to_sequence)
        aligned.append(
            (resample(*shrink(sequence.data, sequence.grid, pixel_mm), grid, to_sequence), in_view)
        )
    for rng in map(np.random.default_rng, seeds):
        other, in_view = aligned[rng.integers(len(aligned))] if aligned else (image, np.ones_like(image))
        shared = np.flatnonzero(in_view.mean(axis=(1, 2)) >= 0.97 * in_view.mean(axis=(1, 2)).max())
        box = np.s_[shared[0] : shared[-1] + 1, :, :]
        part, skull_only = grid.cropped(box), training and rng.random() < _SKULL_ONLY_CHANCE
        if skull_only:
            shrunk = resample(image, grid, part, real_shrinking(brain, found.grid, rng, chance=1))
            pair = np.stack([image[box], shrunk], -1)
        else:
            pair = resample(np.stack([image, other], -1), grid, part, real_shrinking(brain, found.grid, rng))
        pair, thick = shrink(pair, part, [rng.uniform(*_THICK_MM), 0, 0])
        yield {
            "image": as_volume(pair[..., 0], thick),
            "other": as_volume(pair[..., 1], thick),
            "to_atlas": to_atlas,
            "skull_only": np.array(skull_only),
        }


def stack_sample(item: Item, pixel_mm: float) -> Sample:
    """A finished item as arrays. `images` has one stack, or a visit's two; `labels` may be `UNKNOWN`.

    `has_fluid` says whether the labels tell the fluid about the brain from the background.
    """
    grid, affine = grid_of(item["image"]), Mapping.from_affine(np.asarray(item["to_atlas"]))
    volumes = [item[key] for key in ("other", "labels", "lesions") if key in item]
    if not np.allclose(grid.spacing_mm[1:], pixel_mm) or not all(grid.matches(grid_of(v)) for v in volumes):
        raise InputError(
            f"The tissue network needs image and labels on one stack of slices with {pixel_mm} mm pixels, "
            "as RandSlabsd cuts from a labelled T1 scan. No later transform may change one's grid alone."
        )
    unknown = np.full(grid.shape, UNKNOWN, np.uint8)
    scans = [as_scan(item[key]) for key in ("image", "other") if key in item]
    labels = as_labels(item["labels"]) if "labels" in item else unknown
    is_fluid = labels == OUTER_FLUID_IDS[0]
    return {
        "images": np.stack([brain_at_one(scan.data, grid, load_atlas(), affine) for scan in scans]),
        "labels": labels * ~(is_fluid & (scans[0].data == 0)),  # none is left where a scan was stripped
        "has_fluid": np.array(is_fluid.any()),
        "lesions": as_labels(item["lesions"]) if "lesions" in item else unknown,
        "affine": grid.affine,
        "to_atlas": affine.affine,
        "labelled": item.get("labelled", np.array("labels" in item)),
        "has_ventricles": item.get("has_ventricles", np.array(False)),
        "skull_only": item.get("skull_only", np.array(False)),
    }


def training_crops(sample: Sample, count: int, side: int, rng: np.random.Generator) -> Sample:
    """Square crops of random slices: `maps` is (count, 21, side, side). A visit's come in pairs."""
    stack = _Stack(sample, side, rng)
    slices, height, width = stack.grid.shape
    # The deep structures are small and lie in few slices, so those are drawn more often, as are lesions.
    classes, lesions = _CLASS_OF_ID[stack.labels[:, ::4, ::4]], stack.lesions[:, ::4, ::4]
    is_deep = (classes >= _LATERAL) & (classes < FLUID)
    deep = ((classes == _LATERAL) + 0.5 * is_deep + 0.2 * (lesions == 1)).sum(axis=(1, 2))
    chances = np.sqrt(deep / max(deep.max(), 1)) + np.where(classes.any(axis=(1, 2)), 0.3, 0.06)
    if len(stack.scans) > 1:
        chances = 1.6 - np.abs(np.linspace(-1, 1, slices))
    crops = []
    for index in rng.choice(slices, count // len(stack.scans), p=chances / chances.sum()):
        # Often at an edge, or the skull would seldom be seen.
        top, left = (int(np.clip(rng.uniform(-0.2, 1.2), 0, 1) * (n - side)) for n in (height, width))
        triple = stack.triples[index].copy()
        if rng.random() < 0.04:  # as at the end of a stack
            triple[rng.choice([0, 2])] = index
        crops += stack.crops(triple, slice(top, top + side), slice(left, left + side))
    return _joined(crops, sample)


def held_out_slices(sample: Sample) -> Sample:
    """Whole slices, evenly spread."""
    stack = _Stack(sample, 0, None)
    indices = np.unique(np.linspace(0, stack.grid.shape[0] - 1, _HELD_OUT_SLICES + 2)[1:-1].astype(int))
    crops = [
        crop for index in indices for crop in stack.crops(stack.triples[index], slice(None), slice(None))
    ]
    return _joined(crops, sample)


class _Stack:
    """Slices at least `side` across; without one, a multiple of 8 across.

    With `rng` they may be mirrored, and a visit's second sequence gets another affine step, as in use.
    Given the same one, the two could agree on the skull by following the atlas.
    """

    def __init__(self, sample: Sample, side: int, rng: np.random.Generator | None) -> None:
        missing = [max(side - n, 0) if side else -n % 8 for n in sample["labels"].shape[1:]]
        volumes = [*sample["images"], sample["labels"], sample["lesions"]]
        if any(missing):
            widths = [(0, 0), *((0, n) for n in missing)]
            volumes = [np.pad(v, widths, constant_values=UNKNOWN * (v.dtype == np.uint8)) for v in volumes]
        self.grid, to_atlas = Grid(volumes[0].shape, sample["affine"]), sample["to_atlas"]
        if rng and rng.random() < 0.5:  # the mirror image is a head too
            across = np.abs(to_atlas[0, :3] @ self.grid.directions).argmax()
            flips = tuple(slice(None, None, -1 if axis == across else 1) for axis in range(3))
            self.grid, to_atlas = self.grid.cropped(flips), np.diag([-1.0, 1, 1, 1]) @ to_atlas
            volumes = [volume[flips] for volume in volumes]
        *images, self.labels, self.lesions = volumes
        error = random_pose(rng, NETWORK_GRID.centre_mm, *_POSE_ERROR) if rng else np.eye(4)
        self.scans = [Scan(image, self.grid) for image in images]
        self.affines = [Mapping.from_affine(one) for one in (to_atlas, error @ to_atlas)[: len(images)]]
        self.contrasts = [
            contrast_of(scan, load_atlas(), to) for scan, to in zip(self.scans, self.affines, strict=True)
        ]
        self.triples = neighbours(self.grid)

    def crops(self, triple: np.ndarray, rows: slice, columns: slice) -> list[dict[str, Any]]:
        index = triple[1]
        plane = self.grid.cropped((slice(index, index + 1), rows, columns))
        truth = {
            "classes": _CLASS_OF_ID[self.labels[index, rows, columns]],
            "horns": np.isin(self.labels[index, rows, columns], TEMPORAL_HORN_IDS),
            "lesions": self.lesions[index, rows, columns],
        }
        crops = []
        for scan, affine, contrast in zip(self.scans, self.affines, self.contrasts, strict=True):
            slices = scan.data[triple, rows, columns][None]
            maps = input_maps(slices, plane, scan, load_atlas(), affine)
            crops.append({"maps": maps, "contrast": contrast, **truth})
        return crops


def _joined(crops: list[dict[str, Any]], sample: Sample) -> Sample:
    """The maps get half precision: a loader spends most of its time copying them."""
    arrays = {name: np.stack([crop[name] for crop in crops]) for name in crops[0] if name != "maps"}
    widths, size = [part.shape[1] for part in crops[0]["maps"]], arrays["classes"].shape[1:]
    arrays["maps"] = np.empty((len(crops), sum(widths), *size), np.float16)
    for maps, crop in zip(torch.from_numpy(arrays["maps"]), crops, strict=True):
        for place, part in zip(maps.split(widths), crop["maps"], strict=True):
            place.copy_(torch.from_numpy(part[0]))
    known = {name: sample.get(name, np.array(False)) for name in _FLAGS}
    return {**arrays, **known, "paired": np.array(len(sample["images"]) > 1)}


def _slices(scan: Scan, affine: Mapping, pixel_mm: float) -> tuple[np.ndarray, Grid]:
    stack = slice_stack(scan, load_atlas(), affine, pixel_mm)
    assert stack.slice_axis is not None
    return np.moveaxis(stack.data, stack.slice_axis, 0), slices_first(stack.grid, stack.slice_axis)
