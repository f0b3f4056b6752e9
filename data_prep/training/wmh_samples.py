"""Stacks of FLAIR slices with their white-matter hyperintensities, and the crops that a step draws."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from clinmorph import pipeline
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.grid import homogeneous
from clinmorph.geometry.rotations import rotation_about
from clinmorph.plan import make_plan
from clinmorph.segmentation import Segmentation
from clinmorph.segmentation import flair_slices as flair
from clinmorph.segmentation.slice_stack import neighbours
from clinmorph.visit import Visit
from data_prep.synthesis.noise import smooth_noise, unit, white_noise
from data_prep.synthesis.small_vessels import BORDER, Disease, small_vessel_gain
from data_prep.training.classes import UNKNOWN
from data_prep.training.pool import Sample

_STEPS = np.array([100, 100, 255, 255, 255, 255, 255], np.float32)  # of each stored channel, to a unit
_THIN_MM = 3.6  # such slices are also averaged into thicker ones
_SUSPECT = 1.13  # times healthy white matter
_HALO_PIXELS = 13  # across
_INFARCT_RADIUS_MM = (11.0, 30.0)  # on FLAIR, a smaller one cannot be told from a hyperintensity


@dataclass(frozen=True)
class Head:
    """A registered FLAIR scan. `wmh` is its mask, if it has one, and `other` marks a tumour or an infarct."""

    scan: Scan
    mapping: Mapping
    found: Segmentation
    wmh: np.ndarray | None
    other: np.ndarray | None = None

    @classmethod
    def registered(
        cls, scan: Scan, wmh: np.ndarray | None, other: np.ndarray | None = None, start: Mapping | None = None
    ) -> "Head":
        visit, plan = Visit(scan, scan), make_plan()
        start = start or pipeline.align(visit, plan)[1]
        found = pipeline.segment(visit, plan, start)
        assert found is not None
        return cls(scan, pipeline.deform(visit, plan, start, found), found, wmh, other)

    def share_of(self, grid: Grid, *classes: str) -> np.ndarray:
        chosen = self.found.probabilities[..., [self.found.classes.index(name) for name in classes]]
        return resample(*shrink(chosen.sum(-1) / 255, self.found.grid, grid.spacing_mm.min()), grid)


def wmh_sample(
    head: Head,
    disease: Disease | None,
    rng: np.random.Generator,
    varied: bool = True,
    infarct_chance: float = 0.0,
) -> Sample:
    """`channels` are `slice_channels` as bytes, and `wmh` is 0, 1 or `UNKNOWN`.

    A `varied` head may be sliced anew, get an infarct, lose its skull, or be aligned only affinely.
    """
    atlas, affine = load_atlas(), Mapping.from_affine(head.mapping.affine)
    scan, masks = _sliced(head, rng if varied else None)
    slices = flair.flair_slices(scan, atlas, affine)
    grid = slices.grid
    wmh, other = np.moveaxis(resample(masks, scan.grid, grid) > 0.5, -1, 0)
    compartments = flair.compartments_on(grid, atlas, head.mapping)
    level = flair.healthy_level(slices.data, compartments[..., flair.WHITE])
    ratio, truth = slices.data / level, wmh.astype(np.uint8)
    if head.wmh is None:  # whatever is bright there may be a lesion that nobody marked
        deep = smooth(head.share_of(grid, "white matter", "lateral ventricle"), grid, 2.0) > 0.6
        suspect = deep & (smooth(ratio, grid, 0.7) > _SUSPECT)
        truth[ndimage.binary_dilation(suspect, np.ones((1, 3, 3)))] = UNKNOWN
    if disease is not None:
        # The halo that a mask spares is as bright as paint, so it would only teach how paint looks.
        near = ndimage.maximum_filter(wmh, (1, _HALO_PIXELS, _HALO_PIXELS)) & ~wmh & ~other
        truth[near & (smooth(ratio, grid, 0.6) > BORDER)] = UNKNOWN
        ratio, is_painted = painted(head, ratio, grid, other, disease, rng)
        truth[is_painted] = 1
    elif varied and infarct_chance and rng.random() < infarct_chance:
        ratio, share = _with_infarct(ratio, compartments, affine(grid.points_mm()), grid, rng)
        truth[share > 0.3], other = 0, other | (share > 0.5)
    if varied and rng.random() < 0.4:
        ratio = ratio * (smooth(compartments.sum(-1), grid, 3.0) > rng.uniform(0.1, 0.45))
    if varied and rng.random() < 0.15:
        compartments = flair.compartments_on(grid, atlas, affine)
    channels = flair.slice_channels(replace(slices, data=ratio * level), compartments, affine)
    return {
        "channels": (channels * _STEPS + 0.5).astype(np.uint8),
        "wmh": truth,
        "other": other,
        "affine": grid.affine,
        "painted": np.array(disease is not None),
    }


def painted(
    head: Head, ratio: np.ndarray, grid: Grid, spared: np.ndarray, disease: Disease, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Slices on which healthy white matter is 1, with small-vessel disease added, and its mask."""
    white, ventricles = (
        head.share_of(grid, "white matter") * ~spared,
        head.share_of(grid, "lateral ventricle"),
    )
    gain = small_vessel_gain(grid, white, ventricles, Mapping.from_affine(head.mapping.affine), disease, rng)
    added = (gain - 1) * np.clip(2 * ratio - 0.9, 0, 1)  # fluid stays dark
    # What is bright already gains less, and counts as lesion once the disease has reached it.
    ratio = ratio + np.maximum(added - 0.8 * np.maximum(smooth(ratio, grid, 1.0) - 1.1, 0), 0)
    return ratio, (added > 0.13) & (smooth(ratio, grid, 0.6) > BORDER) & ~spared


def training_crops(sample: Sample, count: int, side: int, rng: np.random.Generator) -> Sample:
    """Square crops, turned, scaled and with another scanner's contrast. Half are about a lesion."""
    channels, truth = sample["channels"], sample["wmh"]
    triples = neighbours(Grid(truth.shape, sample["affine"]))
    coarse = np.s_[:, ::4, ::4]
    brain = np.argwhere(channels[coarse][..., 2:].sum(-1) > 200)
    lesions = np.argwhere((truth[coarse] == 1) | sample["other"][coarse])
    plane, square = Grid(truth.shape[1:], np.eye(3)), Grid.centred((side, side), 1.0)
    images, masks = [], []
    for _ in range(count):
        places = lesions if len(lesions) and rng.random() < 0.5 else brain
        index, *centre = places[rng.integers(len(places))] * [1, 4, 4]
        linear = rotation_about(2, rng.normal(0, 0.2))[:2, :2] * np.exp(rng.normal(0, 0.08, 2))
        linear[:, 0] *= rng.choice([-1, 1])
        moved = Mapping.from_affine(homogeneous(linear, centre + rng.uniform(-side, side, 2) / 4))
        marks = np.stack([truth[index] == 1, truth[index] == UNKNOWN], -1)
        stacked = np.concatenate([flair.network_input(channels, triples[[index]])[0], marks], -1)
        crop = resample(stacked, plane, square, moved)
        images.append(_rescanned(_as_units(crop[..., :-2]), square, rng))
        masks.append(np.where(crop[..., -1] > 0.5, UNKNOWN, crop[..., -2] > 0.5).astype(np.uint8))
    return {"image": np.stack(images), "wmh": np.stack(masks), "painted": sample["painted"]}


def whole_slices(sample: Sample) -> Sample:
    _, height, width = sample["wmh"].shape
    widths = [(0, 0), (0, -height % 8), (0, -width % 8)]
    triples = neighbours(Grid(sample["wmh"].shape, sample["affine"]))
    image = _as_units(flair.network_input(np.pad(sample["channels"], [*widths, (0, 0)]), triples))
    voxel_ml = np.array(abs(np.linalg.det(sample["affine"])) / 1000, np.float32)
    return {
        "image": image,
        "wmh": np.pad(sample["wmh"], widths),
        "painted": sample["painted"],
        "voxel_ml": voxel_ml,
    }


def _with_infarct(
    ratio: np.ndarray, compartments: np.ndarray, atlas_mm: np.ndarray, grid: Grid, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A bright, lobed ball about a point of one hemisphere's white matter, and each voxel's share of it."""
    white = compartments[..., flair.WHITE]
    centre_mm = rng.choice(atlas_mm[white >= 0.5 * white.max()])
    radius_mm = np.exp(rng.uniform(*np.log(_INFARCT_RADIUS_MM)))
    depth_mm = radius_mm * (1 + rng.uniform(0, 0.25) * smooth_noise(grid, 0.7 * radius_mm, rng))
    depth_mm -= np.linalg.norm((atlas_mm - centre_mm) * np.exp(rng.uniform(-0.2, 0.15, 3)), axis=-1)
    share = unit(0.5 + depth_mm / rng.uniform(1, 5)) * (atlas_mm[..., 0] * centre_mm[0] > 0)
    share *= unit(3 * ratio - 1.4) * unit(3 * compartments.sum(-1) - 1)  # fluid and scalp are spared
    level = rng.uniform(1.35, 2.0) * (1 + rng.uniform(0, 0.1) * smooth_noise(grid, rng.uniform(4, 10), rng))
    return ratio + share * (level - 1 - rng.uniform(0.3, 0.9) * (ratio - 1)), share


def _as_units(stored: np.ndarray) -> np.ndarray:
    return stored / np.append(_STEPS[:2], _STEPS)


def _rescanned(image: np.ndarray, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    slices = image[..., :4] ** np.float32(np.exp(rng.normal(0, 0.12))) * np.float32(rng.normal(1, 0.015))
    if rng.random() < 0.4:  # sharper, or more blurred
        slices += np.float32(rng.uniform(-0.8, 1)) * (smooth(slices, grid, 0.9) - slices)
    if rng.random() < 0.6:
        noise = smooth(white_noise(slices.shape, rng), grid, rng.uniform(0.3, 0.7))
        slices += noise * np.float32(rng.uniform(0, 0.06) / noise.std()) * (slices > 0)
    image[..., :4] = slices.clip(0, flair.BRIGHTEST)
    return image


def _sliced(head: Head, rng: np.random.Generator | None) -> tuple[Scan, np.ndarray]:
    """The scan, and its two masks as channels. Thin slices become thick ones, in any plane if they allow."""
    scan = head.scan
    nothing = np.zeros(scan.grid.shape, np.float32)
    masks = np.stack(
        [nothing if mask is None else mask for mask in (head.wmh, head.other)], -1, dtype=np.float32
    )
    if rng is None or scan.grid.spacing_mm.max() > _THIN_MM or rng.random() < 0.15:
        return scan, masks
    axial = int(np.abs(scan.grid.directions[2]).argmax())
    axis = scan.slice_axis if scan.slice_axis is not None else rng.choice([0, 1, 2, *[axial] * 7])
    spacing_mm = np.eye(3)[axis] * rng.uniform(scan.grid.spacing_mm.max() + 2, 8.5)
    box = tuple(slice(rng.integers(3) * (along == axis), None) for along in range(3))
    both = np.concatenate([scan.data[..., None], masks], -1)[box]
    both, grid = shrink(both, scan.grid.cropped(box), spacing_mm, 0.27 * spacing_mm)
    return Scan(both[..., 0], grid), both[..., 1:]
