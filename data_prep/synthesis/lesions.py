"""MONAI transforms that paint lesions which move nothing, in the brightness that `RandContrastd` drew."""

from collections.abc import Hashable
from functools import cache
from pathlib import Path

import numpy as np
from monai.config import KeysCollection

from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, resample
from clinmorph.geometry.filters import enlarge, shrink, smooth
from clinmorph.io import read_labels
from data_prep.base import Changes, Item, SeededTransform
from data_prep.synthesis.heads import STORED_ONE, T1_FLUID
from data_prep.synthesis.noise import smooth_noise, unit
from data_prep.synthesis.slabs import SHARES
from data_prep.volumes import as_array, as_labels, as_scan, as_volume, grid_of

Box = tuple[slice, ...]

_SPOT_MM, _PATCH_MM = (3.5, 8.0), (12.0, 30.0)
_SHAPE_SHIFT_MM = 5.0
_BLOOD_CHANCE, _BLOOD_LEVEL = 0.15, (0.2, 1.8)


class _Lesion(SeededTransform):
    needs: tuple[Hashable, ...] = ("tissues", "contrast", "lesions", "labels")


class RandWhiteMatterLesionsd(_Lesion):
    """Spots in the white matter that merge about the ventricles: confluent in a share `confluent`.

    In a share `extensive` of the confluent ones, broad patches fill the deep white matter too.
    They count as white matter, and stay out of the key `lesions`.
    """

    def __init__(
        self, keys: KeysCollection, prob: float = 0.6, confluent: float = 0.3, extensive: float = 0.0
    ) -> None:
        super().__init__(keys, prob)
        self.confluent, self.extensive = confluent, extensive
        self.needs += ("to_atlas",) * bool(extensive)

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        scan, tissues = as_scan(sample[key]), as_array(sample["tissues"])
        # The disease reaches out from the ventricles, and a confluent one fills the deep white matter.
        pull, rarity = rng.uniform(0.5, 3.5), rng.uniform(1.8, 3.2)
        risk = smooth_noise(scan.grid, rng.uniform(*_SPOT_MM), rng)
        near = tissues[SHARES.index("near")] / np.float32(STORED_ONE)
        if (severity := rng.random()) < self.confluent:
            near, pull, rarity = np.sqrt(near), rng.uniform(3, 7), rng.uniform(1.0, 2.5)
        if severity < self.confluent * self.extensive:
            risk = 0.6 * risk + 0.5 * smooth_noise(scan.grid, rng.uniform(*_PATCH_MM), rng)
            risk += _deep_white(tissues, scan.grid, np.asarray(sample["to_atlas"])) * rng.uniform(1.5, 3.5)
            pull, rarity = 0.6 * pull, rarity + 0.6
        risk += pull * near - rarity
        share = unit(rng.uniform(0.6, 2.5) * risk)
        share *= tissues[SHARES.index("white")]
        contrast = (sample["contrast"]["white matter lesion"] - 1) / STORED_ONE
        return {key: as_volume(scan.data + contrast * share, scan.grid, sample[key])}


class RandInfarctd(_Lesion):
    """An acute infarct, or a chronic one: fluid, with strands and a border of gliosis.

    Args:
        shapes: a folder of infarct masks in MNI space. Left out, the shape is a random blob.
        chronic: the share of chronic ones.
    """

    needs = (*_Lesion.needs, "to_atlas")

    def __init__(
        self, keys: KeysCollection, prob: float = 0.2, shapes: str | None = None, chronic: float = 0.5
    ) -> None:
        super().__init__(keys, prob)
        self.shapes, self.chronic = shapes, chronic

    def __call__(self, data: Item) -> Changes:
        if self.shapes is not None:
            _shape_files(self.shapes)  # a wrong folder is refused at once, not when an infarct is first drawn
        return super().__call__(data)

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        grid, levels = grid_of(sample[key]), sample["contrast"]
        if self.shapes is None:
            box, depth = _blob(sample, grid, rng.uniform(12, 38), rng)
        else:
            box, depth = self._real_shape(grid, np.asarray(sample["to_atlas"]), rng)
        if not depth.size:
            return {}
        patches = smooth_noise(grid.cropped(box), rng.uniform(4, 10), rng)
        share = unit(rng.uniform(0.7, 2) * (depth + rng.uniform(0, 0.5) * patches) + 0.5)
        if rng.random() < self.chronic:
            melted = unit(depth - rng.uniform(0, 1.5) + rng.uniform(0, 1) * patches)
            level = levels["gliosis"] + melted * rng.uniform(0.7, 1) * (_fluid(levels) - levels["gliosis"])
            return _painted(key, sample, box, share, level, fills_sulci=0.0)
        # Swollen cortex stays a little apart from white matter, and some infarcts bleed.
        grey = as_array(sample["tissues"])[SHARES.index("grey")][box] / np.float32(STORED_ONE)
        level = levels["acute infarct"] * (1 + rng.uniform(0, 0.08) * patches + rng.uniform(-0.1, 0.2) * grey)
        if rng.random() < _BLOOD_CHANCE:
            level += unit(patches - 0.5) * unit(depth - 1) * (rng.uniform(*_BLOOD_LEVEL) - level)
        return _painted(key, sample, box, share, level, fills_sulci=rng.random())

    def _real_shape(
        self, grid: Grid, to_atlas: np.ndarray, rng: np.random.Generator
    ) -> tuple[Box, np.ndarray]:
        assert self.shapes is not None
        files = _shape_files(self.shapes)
        mask, own = _shape(files[rng.integers(len(files))])
        placement = np.diag([rng.choice([-1.0, 1.0]), 1, 1, 1]) @ to_atlas
        placement[:3, 3] += rng.uniform(-_SHAPE_SHIFT_MM, _SHAPE_SHIFT_MM, 3)
        to_shape = Mapping.from_affine(placement)
        box = _box_about(grid, to_shape.inverse()(own.corners_mm()))
        if any(part.start >= part.stop for part in box):
            return box, np.empty(0)
        return box, resample(mask, own, grid.cropped(box), to_shape) * np.float32(6 / 255) - 3


class RandCavityd(_Lesion):
    """A resection cavity: fluid, or fluid rich in protein, with a border of gliosis."""

    def __init__(
        self, keys: KeysCollection, prob: float = 0.07, radius_mm: tuple[float, float] = (10.0, 28.0)
    ) -> None:
        super().__init__(keys, prob)
        self.radius_mm = radius_mm

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        levels, border = sample["contrast"], rng.uniform(0.3, 3)
        box, depth = _blob(sample, grid_of(sample[key]), rng.uniform(*self.radius_mm), rng)
        content = _fluid(levels) + rng.random() ** 3 * (levels["necrosis"] - _fluid(levels))
        level = levels["gliosis"] + unit(2 * (depth - border) + 0.5) * (content - levels["gliosis"])
        return _painted(key, sample, box, unit(depth + 0.5), level, fills_sulci=1.0)


def _deep_white(tissues: np.ndarray, grid: Grid, to_atlas: np.ndarray) -> np.ndarray:
    """1 in the centrum semiovale, and 0 under the cortex and in the posterior fossa."""
    white, coarse = shrink(tissues[SHARES.index("white")], grid, 3.0, sigma_mm=4.0)
    height_mm = Mapping.from_affine(to_atlas)(coarse.points_mm())[..., 2]
    return enlarge(unit(2.5 * white / STORED_ONE - 1.1) * unit(height_mm / 20 + 0.5), coarse, grid)


def _fluid(levels: dict[str, float]) -> float:
    return levels["fluid"] + levels["t1"] * (T1_FLUID - levels["fluid"])


def _painted(
    key: Hashable, sample: Item, box: Box, share: np.ndarray, level: np.ndarray, fills_sulci: float
) -> Changes:
    """The brain's tissue at `level`, by `share`. The ventricles stay as they are."""
    scan, tissues = as_scan(sample[key]), as_array(sample["tissues"])
    fluid, brain = (tissues[SHARES.index(name)][box] / np.float32(STORED_ONE) for name in ("fluid", "brain"))
    is_ventricle = np.isin(as_labels(sample["labels"])[box], VENTRICLE_IDS)
    share = share * unit(5 * brain - 2) * ~is_ventricle
    kept_fluid = fluid * (1 - fills_sulci)
    image, lesions = scan.data.copy(), as_labels(sample["lesions"]).copy()
    image[box] += share * (level + kept_fluid * (_fluid(sample["contrast"]) - level) - image[box])
    lesions[box] |= share > 0.5
    return {
        key: as_volume(image, scan.grid, sample[key]),
        "lesions": as_volume(lesions, scan.grid, sample["lesions"]),
    }


def _blob(sample: Item, grid: Grid, radius_mm: float, rng: np.random.Generator) -> tuple[Box, np.ndarray]:
    """A lobed ball about a point of white matter: its box, and each voxel's depth in it, in units of 2 mm."""
    white = as_array(sample["tissues"])[SHARES.index("white")]
    seats = np.argwhere(white[:, ::4, ::4] >= 0.8 * white.max()) * [1, 4, 4]
    centre_mm = grid.to_world(seats[rng.integers(len(seats))])
    box = _box_about(grid, Grid.centred((1, 1, 1), 3 * radius_mm, centre_mm, grid.directions).corners_mm())
    part = grid.cropped(box)
    offsets_mm = (part.points_mm() - centre_mm) * np.exp(rng.uniform(-0.2, 0.3, 3))
    depth_mm = radius_mm * (1 + 0.13 * smooth_noise(part, 0.7 * radius_mm, rng))
    return box, (depth_mm - np.linalg.norm(offsets_mm, axis=-1).astype(np.float32)) / 2


def _box_about(grid: Grid, points_mm: np.ndarray) -> Box:
    voxels = grid.to_voxel(points_mm)
    first, stop = (np.clip(end, 0, grid.shape).astype(int) for end in (voxels.min(0), voxels.max(0) + 1))
    return tuple(map(slice, first, stop))


@cache
def _shape_files(folder: str) -> list[Path]:
    files = sorted(Path(folder).glob("*.nii*"))
    if not files:
        raise InputError(f"{folder} holds no infarct masks. Give `shapes` a folder of NIfTI files, or none.")
    return files


@cache
def _shape(path: Path) -> tuple[np.ndarray, Grid]:
    """A blurred mask as uint8, in its own box."""
    mask, grid = read_labels(path)
    if not mask.any():
        raise InputError(f"The infarct mask {path} is empty.")
    box = tuple(slice(max(at.min() - 3, 0), at.max() + 4) for at in np.nonzero(mask))
    return np.rint(255 * smooth(mask[box] > 0, grid.cropped(box), 2.5)).astype(np.uint8), grid.cropped(box)
