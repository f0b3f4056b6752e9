"""Slices of any contrast from a labelled T1 head, to train the tissue network. Internal.

The slow half deforms a head and averages its components (fluid, grey matter, lesions, scalp ...) over
thick slabs, once. The quick half paints a contrast as a weighted sum of them, at every step. Partial
volumes come out right because the sum is linear.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.geometry.filters import Banded, filter_axes, shrink, smooth
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.intensity import white_matter_level
from clinmorph.methods.auto.slice_stack import BRIGHTEST, PIXEL_MM, slices_first

COMPONENTS = ("t1", "fluid", "grey", "white", "iron", "lesion", "rim", "scalp", "fat", "brain")
COMPONENT_SCALE = 160  # the stored value of 1

_FIELD_MM = np.array([150.0, 186.0, 144.0])
_PLANE_CHANCES = (0.14, 0.14, 0.72)  # sagittal, coronal, axial
_VENTRICLES = (TISSUES.index("lateral ventricle"), TISSUES.index("third and fourth ventricle"))
_TEMPORAL_HORN_IDS = (49, 50)


@dataclass(frozen=True)
class Head:
    """A labelled T1 head, ready to be sliced many times. White matter is 1 in `t1`."""

    t1: Scan
    grid: Grid
    classes: np.ndarray
    maps: np.ndarray
    swelling: tuple[Grid, np.ndarray]
    fluid_level: float
    grey_level: float

    @classmethod
    def of(cls, scan: Scan, labels: np.ndarray) -> "Head":
        grid, classes = scan.grid, tissue_classes(labels)
        is_class = {name: classes == index for index, name in enumerate(TISSUES)}
        white = is_class["white matter"]
        t1 = scan.data / white_matter_level(scan, white)
        ventricles = np.isin(classes, _VENTRICLES)
        maps = [
            np.clip(2.2 * smooth(labels > 0, grid, 1.5) - 0.2, 0, 1),
            smooth(classes > 0, grid, 1.5),
            ventricles,
            smooth(is_class["lateral ventricle"], grid, 4.0),
            white | is_class["cerebellar white matter"],
            smooth(is_class["pallidum"] + 0.4 * is_class["putamen"], grid, 1.2),
        ]
        sources = (
            is_class["lateral ventricle"] + 3.0 * np.isin(labels, _TEMPORAL_HORN_IDS) + 0.6 * (labels == 4)
        )
        density, coarse = shrink(sources, grid, 3.0, sigma_mm=6.5)
        slopes = np.stack(np.gradient(np.sqrt(density + 0.005), *coarse.spacing_mm), -1) @ coarse.directions.T
        return cls(
            _upsampled(t1, grid),
            grid,
            classes,
            np.stack(maps, -1, dtype=np.float32),
            (coarse, slopes / np.linalg.norm(slopes, axis=-1).max()),
            float(np.percentile(t1[ventricles], 30)),
            float(np.percentile(t1[is_class["cortex"]], 55)),
        )


def slab_stack(
    head: Head, to_atlas: np.ndarray, rng: np.random.Generator, vary: bool
) -> dict[str, np.ndarray]:
    """Random thick slices through the head: their components, classes, and place in the atlas."""
    axis = int(rng.choice(3, p=_PLANE_CHANCES))
    spacing_mm = np.full(3, PIXEL_MM)
    spacing_mm[axis] = rng.uniform(3.5, 8.0)
    thickness_mm = min(spacing_mm[axis] * rng.uniform(0.2, 1.2), spacing_mm[axis], 6.0)
    degrees = rng.normal(0, [12, 5, 5]) * (2.5 if rng.random() < 0.15 else 1)
    to_head = np.linalg.inv(to_atlas)
    left, _, right = np.linalg.svd(to_head[:3, :3])
    directions = left @ right @ Rotation.from_euler("xyz", degrees.clip(-45, 45), degrees=True).as_matrix()
    centre_mm = Mapping.from_affine(to_head)(NETWORK_GRID.centre_mm) + rng.uniform(-3, 3, 3)
    if vary and rng.random() < 0.5:  # the mirror image is a head too
        directions = directions * [-1, 1, 1]
        to_atlas = np.diag([-1.0, 1, 1, 1]) @ to_atlas
    shape = np.rint(_FIELD_MM / spacing_mm).astype(int).tolist()
    scale = rng.uniform(0.93, 1.07, 3) if vary else 1.0
    grid = slices_first(Grid.centred(shape, spacing_mm * scale, centre_mm, directions), axis)
    swelling = rng.random() ** 1.5 if vary and rng.random() < 0.5 else 0.0
    anatomy = _new_anatomy(head, swelling, rng) if vary else Mapping.identity()

    planes = max(1, round(thickness_mm / 1.7))
    paint = _Components(head, swelling, rng)
    total = np.zeros((len(COMPONENTS), *grid.shape), np.float32)
    for offset_mm in (np.arange(planes) - (planes - 1) / 2) * thickness_mm / planes:
        shift = Mapping.from_affine(homogeneous(np.eye(3), offset_mm * grid.directions[:, 0]))
        total += paint(grid, shift.then(anatomy))
    total *= COMPONENT_SCALE / planes
    return {
        "components": np.moveaxis(np.clip(total + 0.5, 0, 255).astype(np.uint8), 0, 1).copy(),
        "classes": resample_labels(head.classes, head.grid, grid, anatomy),
        "placement": to_atlas @ grid.affine,
        "spacing_mm": grid.spacing_mm,
        "levels": np.array([head.fluid_level, head.grey_level]),
    }


def paint_contrast(components: np.ndarray, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random contrast from (slices, components, H, W), with the brain near 1. `levels` are the T1's."""
    uniform = rng.uniform
    kind = rng.choice(["t1", "flair", "t2", "any"], p=[0.36, 0.42, 0.14, 0.08])
    w = dict.fromkeys(COMPONENTS, 0.0)
    if kind == "t1":
        # The real image, moved towards spin echo's weak contrast or towards a stronger one.
        lift = uniform(-0.2, 0.7) * (1 - levels[1])
        w.update(t1=1.0, grey=lift, fluid=uniform(-0.8 * levels[0], 0.05) + max(lift, 0))
        w.update(lesion=-uniform(0.1, 0.55), rim=-uniform(0, 0.15))
        brain_level = (1 + levels[1] + lift) / 2
    else:
        fluid, white, lesion, rim = {
            "flair": (uniform(0.02, 0.45), uniform(0.66, 1.0), uniform(0.3, 1.2), uniform(0, 0.7)),
            "t2": (uniform(1.4, 2.8), uniform(0.58, 0.88), uniform(0.4, 1.3), uniform(0, 0.3)),
            "any": (uniform(0.05, 1.6), uniform(0.6, 1.5), uniform(-0.4, 0.8), 0.0),
        }[str(kind)]
        w.update(fluid=fluid, grey=1.0, white=white, lesion=lesion, rim=rim, iron=-uniform(0, 0.3))
        brain_level = (1 + white) / 2
    if rng.random() < 0.35:
        w["lesion"] = 0.0
    stripped = rng.random() < (0.45 if kind == "t1" else 0.12)
    if not stripped:
        w.update(scalp=uniform(0.15, 1.2), fat=uniform(0, 2.5) * (rng.random() < 0.7))
    weights = np.array(list(w.values()), np.float32) / np.float32(COMPONENT_SCALE * brain_level)
    image = np.einsum("c,schw->shw", weights, components.astype(np.float32))
    if stripped:
        brain = components[:, COMPONENTS.index("brain")] / np.float32(COMPONENT_SCALE)
        image *= np.clip(4 * (brain - uniform(-0.25, 0.3)), 0, 1)
    if rng.random() < 0.08:  # a tumour or an infarct
        blob = np.clip(4 * (_plane_noise(image.shape[1:], 24, rng) - 1.2), 0, 1)
        blob = blob * components[:, COMPONENTS.index("brain")] / np.float32(COMPONENT_SCALE)
        image += blob * (uniform(0.3, 2.0) - image)
    return degrade(image, rng, noisy_background=not stripped)


def degrade(image: np.ndarray, rng: np.random.Generator, noisy_background: bool = True) -> np.ndarray:
    """Random sharpness, motion, bias field, gamma and noise on (slices, H, W)."""
    uniform = rng.uniform
    image = image + np.float32(uniform(-1.0, 0.8)) * (
        image - gaussian_filter(image, (0, 0.8, 0.8), truncate=2.5)
    )
    if rng.random() < 0.3:
        image += np.float32(uniform(0, 0.25)) * (np.roll(image, rng.integers(-1, 2, 2), (1, 2)) - image)
    gains = np.exp(rng.normal(0, 0.08) + rng.normal(0, 0.015, (len(image), 1, 1))).astype(np.float32)
    image *= gains * np.exp(uniform(0, 0.12) * _plane_noise(image.shape[1:], 40, rng))
    image = np.maximum(image, 0) ** np.float32(np.exp(rng.normal(0, 0.12)))
    noise = np.float32(uniform(0, 0.055)) * rng.standard_normal(image.shape, np.float32)
    return np.minimum(np.abs(image + noise * (noisy_background | (image > 0.05))), BRIGHTEST)


class _Components:
    """One head's random tissue boundaries and lesions, sampled on planes."""

    def __init__(self, head: Head, swelling: float, rng: np.random.Generator) -> None:
        self.head = head
        span = head.grey_level - head.fluid_level
        self.all_fluid = head.fluid_level + rng.uniform(0.0, 0.4) * span
        self.no_fluid = head.fluid_level + rng.uniform(0.55, 1.0) * span
        # Whatever is painted from the labels gives them away, and the network then misses real, faint
        # borders. So only swollen ventricles are cleared, and white matter owes little to its label.
        self.from_labels, self.clear_ventricles = rng.uniform(0, 0.25), swelling * rng.uniform(0.3, 1.0)
        self.flow_rarity = rng.uniform(-0.5, 3)
        self.spots_grid = head.grid.with_spacing(rng.uniform(3, 7))
        self.spots = _volume_noise(self.spots_grid, rng)
        self.near_ventricles, self.rarity = rng.uniform(0.5, 4), rng.uniform(1.5, 3)

    def __call__(self, grid: Grid, to_head: Mapping) -> np.ndarray:
        head = self.head
        t1 = resample(head.t1.data, head.t1.grid, grid, to_head)
        maps = np.moveaxis(resample(head.maps, head.grid, grid, to_head), -1, 0).copy()
        inside, brain, ventricle, near, labelled_white, iron = maps
        # Swelling stretches the ventricles' partial volumes with them; real fluid is uniform.
        t1 += self.clear_ventricles * np.clip(4 * ventricle - 3, 0, 1) * (head.fluid_level - t1)
        fluid = np.clip((self.no_fluid - t1) / (self.no_fluid - self.all_fluid), 0, 1)
        spots = resample(self.spots, self.spots_grid, grid)
        # On FLAIR, flowing fluid and the choroid plexus are as bright as brain.
        fluid *= 1 - ventricle * np.clip(-spots - self.flow_rarity, 0, 0.9)
        white = np.clip((t1 - head.grey_level) / (0.97 - head.grey_level), 0, 1)
        white += self.from_labels * (labelled_white - white)
        solid = inside * (1 - fluid)
        risk = spots + self.near_ventricles * np.minimum(5 * near, 1)
        lesion = np.clip(2 * (risk - self.rarity), 0, 1) * labelled_white * solid
        rim = np.clip(3 * ventricle, 0, 1) * (1 - ventricle) * solid * np.clip(0.2 + 0.3 * risk, 0, 1)
        scalp = t1 * (1 - inside)
        parts = t1 * inside, inside * fluid, solid * (1 - white), solid * white, iron, lesion, rim
        return np.stack([*parts, scalp, scalp * t1 * t1, brain])


def _new_anatomy(head: Head, swelling: float, rng: np.random.Generator) -> Mapping:
    """A smooth warp, and ventricles that grow by about a centimetre if `swelling` is 1."""
    coarse = head.grid.with_spacing(14.0)
    vectors_mm = np.stack([_volume_noise(coarse, rng) for _ in range(3)], -1) * rng.uniform(0.5, 2.0)
    mapping = Mapping.from_displacement(coarse, vectors_mm)
    if swelling:
        grid, inwards = head.swelling
        uneven = resample(np.exp(0.3 * _volume_noise(coarse, rng)), coarse, grid, fill=1.0)
        # Points that look towards the ventricles find ventricle. Small steps do not fold.
        step = Mapping.from_displacement(grid, inwards * uneven[..., None] * (0.3 + 3 * swelling))
        for _ in range(5):
            mapping = mapping.then(step)
    field = head.grid.with_spacing(3.0)
    return Mapping.from_displacement(field, mapping.displacement_mm(field))


def _volume_noise(grid: Grid, rng: np.random.Generator) -> np.ndarray:
    noise = smooth(rng.standard_normal(grid.shape, np.float32), grid, 0.8 * grid.spacing_mm)
    return np.asarray(noise / noise.std())


def _plane_noise(shape: tuple[int, ...], size_pixels: float, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise of about unit variance."""
    rows, columns = (np.arange(n)[:, None] / size_pixels - np.arange(-1, n / size_pixels + 1) for n in shape)
    knots = rng.standard_normal((rows.shape[1], columns.shape[1]))
    return np.asarray(np.exp(-1.5 * rows**2) @ knots @ np.exp(-1.5 * columns**2).T, np.float32)


def _upsampled(data: np.ndarray, grid: Grid) -> Scan:
    """Lanczos interpolation to 1.2 mm. Linear alone would leave 2 mm heads far blurrier than real slices."""
    fine = grid.with_spacing(np.minimum(grid.spacing_mm, 1.2))
    filters = []
    for n, m, ratio in zip(grid.shape, fine.shape, fine.spacing_mm / grid.spacing_mm, strict=True):
        distance = ((np.arange(m) - (m - 1) / 2) * ratio + (n - 1) / 2)[:, None] - np.arange(n)
        weights = np.sinc(distance) * np.sinc(distance / 3) * (np.abs(distance) < 3)
        filters.append(Banded(weights / weights.sum(axis=1, keepdims=True)))
    return Scan(np.maximum(filter_axes(data, filters), 0), fine)
