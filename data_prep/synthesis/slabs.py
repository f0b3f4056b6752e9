"""The slow half of the synthesis: a head's tissues, averaged over thick slices.

A contrast is a weighted sum of these shares. So its partial volumes are right, and it is quick to paint.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from monai.config import KeysCollection
from monai.data import MetaTensor
from scipy.spatial.transform import Rotation

from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.atlas.model import NETWORK_GRID
from clinmorph.geometry import Grid, Mapping, resample, resample_labels
from clinmorph.geometry.channels import resample_channels
from clinmorph.geometry.grid import homogeneous
from clinmorph.segmentation.slice_stack import PIXEL_MM, slices_first
from clinmorph.simulate import PLANES
from data_prep.base import Changes, Item, SeededTransform
from data_prep.slices import checked_planes
from data_prep.synthesis.heads import MAPS, STORED_ONE, T1_FLUID, T1_GREY
from data_prep.synthesis.noise import smooth_noise, unit
from data_prep.volumes import as_array, as_field, as_labels, as_mapping, as_volume, grid_of

# The channels of the key `tissues`. The real T1 image shows the same tissue as the next three.
BRAIN = ("t1", "fluid", "grey", "white")
TUMOUR = ("oedema", "solid", "enhancing", "necrosis")
# Iron, plexus and lining lie within white matter, fluid and white matter. `near` and `brain` only say where.
SHARES = (*BRAIN, *TUMOUR, "soft", "fat", "vessel", "iron", "plexus", "lining", "near", "brain")

_PLANE_SPACING_MM = 1.9
_TILT_DEGREES = (12.0, 5.0, 5.0)  # standard deviations of pitch, roll and yaw
_STEEP_CHANCE, _STEEP_FACTOR = 0.15, 2.5
_TEACHER_MM = 4.0


class RandSlabsd(SeededTransform):
    """Cut thick slices through `head` as its `deformation` has left it, and add their `tissues`.

    The image and the labels move onto the slices, which are the first axis. `teacher` follows the head.

    Args:
        planes: one is drawn from axial, coronal and sagittal. Repeat a name to favour it.
        spacing_mm: the range of the distance between slices.
        thickness: the range of a slab's share of that distance.
        scaling: the head grows or shrinks by up to this share along each axis.
    """

    field_mm = (156.0, 192.0, 150.0)

    def __init__(
        self,
        keys: KeysCollection = "image",
        label_key: Hashable = "labels",
        planes: Sequence[str] = ("axial",) * 6 + ("coronal", "sagittal"),
        spacing_mm: tuple[float, float] = (3.5, 8.0),
        thickness: tuple[float, float] = (0.25, 1.0),
        pixel_mm: float = PIXEL_MM,
        scaling: float = 0.07,
    ) -> None:
        super().__init__(keys, 1.0)
        self.label_key, self.needs = label_key, (label_key, "head", "to_atlas")
        self.planes, self.spacing_mm, self.thickness = checked_planes(planes), spacing_mm, thickness
        self.pixel_mm, self.scaling = pixel_mm, scaling

    def __call__(self, data: Item) -> Changes:
        sample = super().__call__(data)
        return {key: sample[key] for key in sample if key not in ("head", "outer", "deformation", "tumour")}

    def change(self, key: Hashable, sample: Item, rng: np.random.Generator) -> Changes:
        to_atlas, deformation = np.asarray(sample["to_atlas"]), sample.get("deformation", Mapping.identity())
        grid = self._slices(to_atlas, rng)
        # The slices keep their spacing, and read a head of another size.
        scales = np.diag(1 + self.scaling * rng.uniform(-1, 1, 3))
        resize = homogeneous(scales, grid.centre_mm - scales @ grid.centre_mm)
        in_head = Grid(grid.shape, resize @ grid.affine)
        # Thick slabs are the usual ones.
        thinnest, thickest = self.thickness
        thickness_mm = grid.spacing_mm[0] * rng.triangular(thinnest - 1e-6, thickest, thickest)
        labels, tissues = self.cut(sample, in_head, thickness_mm, rng)
        changes = {
            key: as_volume(tissues[0], grid, sample[key]),
            self.label_key: as_volume(labels, grid, sample[self.label_key]),
            "tissues": as_volume(tissues, grid, sample[key]),
            "to_atlas": to_atlas @ resize,
        }
        if "teacher" in sample:
            coarse = NETWORK_GRID.with_spacing(_TEACHER_MM)
            coarse = Grid(coarse.shape, np.linalg.inv(to_atlas @ resize) @ coarse.affine)
            mapping = Mapping.from_affine(resize).then(deformation).then(as_mapping(sample["teacher"]))
            changes["teacher"] = as_field(mapping, coarse)
        return changes

    def cut(
        self, sample: Item, grid: Grid, thickness_mm: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The labels on the grid's planes, and the `SHARES` of the slabs about them."""
        labels, growth = self.labels_on(sample, grid)
        return labels, tissue_shares(sample, grid, thickness_mm, growth, rng)

    def labels_on(self, sample: Item, grid: Grid) -> tuple[np.ndarray, float]:
        """The deformed labels, and the factor by which the ventricles have grown."""
        old, old_grid = as_labels(sample[self.label_key]), grid_of(sample[self.label_key])
        labels = resample_labels(old, old_grid, grid, sample.get("deformation"))
        return labels, _ventricle_mm3(labels, grid) / _ventricle_mm3(old, old_grid)

    def _slices(self, to_atlas: np.ndarray, rng: np.random.Generator) -> Grid:
        axis = PLANES[self.planes[rng.integers(len(self.planes))]]
        spacing_mm = np.full(3, float(self.pixel_mm))
        spacing_mm[axis] = rng.uniform(*self.spacing_mm)
        degrees = rng.normal(0, _TILT_DEGREES) * (_STEEP_FACTOR if rng.random() < _STEEP_CHANCE else 1)
        to_head = np.linalg.inv(to_atlas)
        left, _, right = np.linalg.svd(to_head[:3, :3])
        tilt = Rotation.from_euler("xyz", degrees.clip(-40, 40), degrees=True).as_matrix()
        centre_mm = Mapping.from_affine(to_head)(NETWORK_GRID.centre_mm) + rng.uniform(-3, 3, 3)
        shape = np.rint(self.field_mm / spacing_mm).astype(int).tolist()
        return slices_first(Grid.centred(shape, spacing_mm, centre_mm, left @ right @ tilt), axis)


def tissue_shares(
    sample: Item, grid: Grid, thickness_mm: float, growth: float, rng: np.random.Generator
) -> np.ndarray:
    """`SHARES` as uint8, in slabs about the planes of the grid's first axis. `growth` is the ventricles'."""
    planes = planes_through(grid, thickness_mm, max(1, round(thickness_mm / _PLANE_SPACING_MM)))
    return mean_shares(map(Plane(sample, grid, growth, rng), planes), grid)


def planes_through(grid: Grid, thickness_mm: float, count: int) -> list[Grid]:
    """Copies of the grid, spread evenly through its slabs."""
    offsets_mm = (np.arange(count) - (count - 1) / 2) * thickness_mm / count
    shifts = (homogeneous(np.eye(3), offset_mm * grid.directions[:, 0]) for offset_mm in offsets_mm)
    return [Grid(grid.shape, shift @ grid.affine) for shift in shifts]


def mean_shares(planes: Iterable[dict[str, np.ndarray]], grid: Grid) -> np.ndarray:
    total, count = np.zeros((len(SHARES), *grid.shape), np.float32), 0
    for shares in planes:
        count += 1
        for channel, name in zip(total, SHARES, strict=True):
            channel += shares.get(name, 0)
    total *= STORED_ONE / count
    total += 0.5
    return np.clip(total, 0, 255, out=total).astype(np.uint8)


class Plane:
    """One head's random tissue borders. They are drawn after the deformation, so that they stay sharp.

    Fluid ends about half way from its brightness to the cortex's, or `darker` by this share of the way.
    """

    def __init__(
        self, sample: Item, grid: Grid, growth: float, rng: np.random.Generator, darker: float = 0.0
    ) -> None:
        self.sample = sample
        self.all_fluid = T1_FLUID + max(rng.uniform(0.0, 0.4) - darker, 0) * (T1_GREY - T1_FLUID)
        self.no_fluid = T1_FLUID + (rng.uniform(0.6, 1.0) - darker) * (T1_GREY - T1_FLUID)
        # What is painted from the labels gives them away, and a network then misses real, faint borders.
        # Only swollen ventricles owe much to them: their walls would be a smear.
        self.white_from_labels = rng.uniform(0, 0.25)
        self.wall_from_labels = min(1.0, max(rng.uniform(0, 0.6), 1.3 * (growth - 1)))
        self.tufts = smooth_noise(grid, rng.uniform(3, 6), rng) + 0.6 * smooth_noise(grid, 20.0, rng)
        self.plexus_rarity = rng.uniform(1.2, 3.4) + 0.2 * min(growth - 1, 4)

    def __call__(self, grid: Grid) -> dict[str, np.ndarray]:
        maps = maps_on(self.sample, grid)
        t1, inside, labelled = maps["t1"], maps["inside"], maps["ventricle"]
        fluid = unit((self.no_fluid - t1) / (self.no_fluid - self.all_fluid))
        white = unit((t1 - T1_GREY) / (0.97 - T1_GREY))
        white += self.white_from_labels * (maps["white"] - white)

        # Pixels from the labelled wall, which is then one pixel wide however far it was stretched.
        depth = (labelled - 0.5) / (np.hypot(*np.gradient(labelled, axis=(1, 2))) + np.float32(0.06))
        ventricle, redrawn = unit(depth + 0.5), self.wall_from_labels * unit(8 * labelled)
        fluid += redrawn * (ventricle - fluid)
        white += redrawn * (unit(maps["white"] / (1.01 - labelled)) - white)
        t1 += redrawn * (fluid * T1_FLUID + (1 - fluid) * (T1_GREY + white * (1 - T1_GREY)) - t1)

        solid = inside * (1 - fluid)
        shares = {
            "t1": t1 * inside,
            "fluid": inside * fluid,
            "grey": solid * (1 - white),
            "white": solid * white,
            "iron": maps["iron"] * solid,
        }
        # Where a label map has no vessels, a few lie in the outer fluid.
        vessel = unit(self.tufts - 1.6) * shares["fluid"] * (1 - ventricle)
        shares["fluid"] -= vessel
        if "tumour" in self.sample:
            shares |= _grown(shares, _channels(self.sample["tumour"], grid), white, ventricle, maps["brain"])
        return {
            **shares,
            **{name: maps[name] for name in ("soft", "fat", "near", "brain", "inside", "parenchyma")},
            "vessel": maps["vessel"] + vessel,
            "plexus": unit(self.tufts + 2.5 * maps["plexus"] - self.plexus_rarity) * ventricle * fluid,
            "lining": unit(depth + 1.7) * (1 - ventricle) * solid * unit(0.6 + 0.3 * self.tufts),
        }


def _grown(
    healthy: dict[str, np.ndarray],
    parts: np.ndarray,
    white: np.ndarray,
    ventricle: np.ndarray,
    brain: np.ndarray,
) -> dict[str, np.ndarray]:
    """The tumour's shares, and what is left of the healthy ones. It effaces sulci, but no ventricle."""
    in_white, in_grey, *core = parts * ((1 - ventricle) * unit(5 * brain - 2))
    in_core = sum(core)
    oedema = (1 - in_core) * (in_white * healthy["white"] + in_grey * (1 - healthy["white"]))
    oedema *= 1 - 0.5 * healthy["fluid"] - 0.15 * (1 - white)
    left = 1 - in_core - oedema
    return {name: share * left for name, share in healthy.items()} | dict(
        zip(TUMOUR, (oedema, *core), strict=True)
    )


def maps_on(sample: Item, grid: Grid) -> dict[str, np.ndarray]:
    """The deformed head's `MAPS`, as shares."""
    head, own = np.moveaxis(as_array(sample["head"]), 0, -1), grid_of(sample["head"])
    channels = resample_channels(head, own, grid, sample.get("deformation"), 1 / STORED_ONE)
    return dict(zip(MAPS, channels, strict=False))


def _channels(volume: MetaTensor, grid: Grid) -> np.ndarray:
    return np.moveaxis(resample(np.moveaxis(as_array(volume), 0, -1), grid_of(volume), grid), -1, 0).copy()


def _ventricle_mm3(labels: np.ndarray, grid: Grid) -> float:
    return max(int(np.isin(labels, VENTRICLE_IDS).sum()), 1) * grid.voxel_volume_mm3
