"""Deformed fundus photographs, by the recipe of the INSPIRE paper (section IV-A)."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from clinmorph.geometry import Grid
from clinmorph.io import write_image

BALL_RADIUS = 20
PADDING = 350
CONTROL_POINTS_AND_RANGES = ((7, 250), (14, 50), (24, 25), (48, 15))
_EXACT_EVERY = 4  # pixels; the deformation is smooth enough to be interpolated between them


@dataclass(frozen=True)
class RetinaPair:
    id: str
    reference: Path
    vessels: Path
    deformed: Path
    deformed_vessels: Path


def make_pair(photograph: Path, work: Path, seed: int) -> RetinaPair:
    """The four files of one pair, made unless `work` holds them. Masks are named NAME_vessels.tif."""
    name = photograph.stem
    parts = "reference", "vessels", "deformed", "deformed_vessels"
    files = [work / f"retina-seed-{seed}" / f"{name}_{part}.nii.gz" for part in parts]
    if not all(file.exists() for file in files):
        grey = np.asarray(Image.open(photograph).convert("L"), np.float32).T
        mask = np.asarray(Image.open(photograph.with_name(f"{name}_vessels.tif")).convert("L")).T > 127
        reference = np.pad(without_background(grey), PADDING, constant_values=255)
        vessels = np.pad(mask, PADDING).astype(np.uint8)
        places = random_deformation(reference.shape, np.random.default_rng([seed, zlib.crc32(name.encode())]))
        deformed = ndimage.map_coordinates(reference, places, order=1, cval=255)
        images = reference, vessels, deformed, ndimage.map_coordinates(vessels, places, order=0)
        files[0].parent.mkdir(parents=True, exist_ok=True)
        for file, image in zip(files, images, strict=True):
            write_image(file, image, Grid(image.shape, np.eye(3)))
    return RetinaPair(name, *files)


def without_background(grey: np.ndarray) -> np.ndarray:
    """Dark details on white, by a rolling ball. As in ImageJ, a ball this size rolls at half resolution."""
    radius = BALL_RADIUS // 2
    squares = radius**2 - (np.mgrid[-radius : radius + 1, -radius : radius + 1] ** 2).sum(axis=0)
    half = ndimage.maximum_filter(ndimage.uniform_filter(grey, 3), 2)[1::2, 1::2]
    rolled = ndimage.grey_closing(half, footprint=squares >= 0, structure=np.sqrt(np.maximum(squares, 0)))
    background = np.asarray(Image.fromarray(rolled).resize(grey.shape[::-1], Image.Resampling.BILINEAR))
    return np.clip(np.rint(grey - background + 255), 0, 255).astype(np.uint8)


def random_deformation(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """For each pixel, the place it is read from: four random B-splines in turn. Shape (2, *shape)."""
    counts = [n // _EXACT_EVERY + 1 for n in shape]
    places = np.array(np.meshgrid(*map(np.linspace, (0, 0), np.subtract(shape, 1), counts), indexing="ij"))
    for control_points, extent in reversed(CONTROL_POINTS_AND_RANGES):
        knots = places / np.reshape(shape, (2, 1, 1)) * (control_points - 3) + 1
        coefficients = rng.uniform(-extent, extent, (2, control_points, control_points))
        places += [ndimage.map_coordinates(c, knots, prefilter=False, mode="nearest") for c in coefficients]
    zoom = np.divide(shape, counts)
    return np.array([ndimage.zoom(axis, zoom, np.float32, order=1, mode="nearest") for axis in places])
