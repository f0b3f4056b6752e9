"""Heads from whole-head label maps with no image: FreeSurfer's ids, and SynthSeg's from 500."""

import numpy as np

from clinmorph.geometry import Grid, Scan, resample_labels
from clinmorph.geometry.filters import shrink, smooth
from data_prep.synthesis.heads import BEYOND_SKULL_ID, T1_FLUID, T1_GREY

_VOXEL_MM = 1.25
# FreeSurfer's id: Neuromorphometrics' id, and the brightness on T1, where white matter is 1.
_INSIDE = {
    **{2: (45, 1.0), 41: (44, 1.0), 25: (45, 0.9), 57: (44, 0.9)},  # white matter, and its lesions
    **{3: (101, T1_GREY), 42: (100, T1_GREY)},
    **{4: (52, T1_FLUID), 43: (51, T1_FLUID), 5: (50, T1_FLUID), 44: (49, T1_FLUID)},
    **{14: (4, T1_FLUID), 15: (11, T1_FLUID)},
    **{7: (41, 0.98), 46: (40, 0.98), 8: (39, 0.7), 47: (38, 0.7)},  # cerebellum
    **{16: (35, 0.94), 28: (62, 0.92), 60: (61, 0.92)},  # brain stem, ventral diencephalon
    **{10: (60, 0.86), 49: (59, 0.86), 11: (37, 0.72), 50: (36, 0.72)},  # thalamus, caudate
    **{12: (58, 0.78), 51: (57, 0.78), 13: (56, 0.93), 52: (55, 0.93)},  # putamen, pallidum
    **{17: (48, 0.67), 53: (47, 0.67), 18: (32, 0.68), 54: (31, 0.68)},  # hippocampus, amygdala
    **{26: (30, 0.68), 58: (23, 0.68)},  # accumbens
    **{136: (52, 0.45), 163: (51, 0.45), 137: (50, 0.45), 164: (49, 0.45)},  # choroid plexus
    **dict.fromkeys((24, 30, 62, 72), (1, T1_FLUID)),  # outer fluid
    85: (1, 0.9),  # optic chiasm
    506: (BEYOND_SKULL_ID, T1_FLUID),  # eyes
    **dict.fromkeys((512, 530), (BEYOND_SKULL_ID, 0.9)),  # spinal cord and optic nerves
}
_FLUID, _BRAIN_STEM, _BONE = 24, 16, 515
_EYE, _DEEP_SOFT, _SKIN, _MARROW = 506, 507, 511, 516
_SOFT, _VESSELS = (_DEEP_SOFT, 508, 509, _SKIN), (502, 514)


def head_from_label_map(ids: np.ndarray, grid: Grid) -> tuple[Scan, np.ndarray, np.ndarray]:
    """A T1 image, its Neuromorphometrics labels, and the shares of soft tissue, fat and vessels."""
    if not all((ids == one).any() for one in (2, 3, 4, _BRAIN_STEM, 41, 42, 43)):
        raise ValueError("it lacks FreeSurfer's ids for white matter, cortex, brain stem or ventricles")
    box = tuple(slice(found.min(), found.max() + 1) for found in np.nonzero(ids))
    ids, grid = np.clip(ids[box], 0, 999), grid.cropped(box)
    new_ids, brightness = np.zeros(1000, np.uint8), np.zeros(1000, np.float32)
    new_ids[list(_INSIDE)], brightness[list(_INSIDE)] = np.transpose(list(_INSIDE.values()))
    # Their fluid runs up to the bone. Less the dura, 0.6 mm, it ends as far from the scalp as IXI's does.
    ids[(ids == _FLUID) & (smooth(new_ids[ids] > 0, grid, 1.0) < 0.73)] = _BONE
    labels = new_ids[ids]
    labels[(labels == new_ids[_FLUID]) & ~_in_cranium(ids, grid)] = BEYOND_SKULL_ID
    # The maps have no fat. It lies under the skin and about the eyes.
    is_fat = (smooth(ids == _SKIN, grid, 2.0) > 0.12) | (smooth(ids == _EYE, grid, 6.0) > 0.02)
    is_fat &= ids == _DEEP_SOFT
    shares = [brightness[ids], np.isin(ids, _SOFT) & ~is_fat, is_fat + np.float32(0.5) * (ids == _MARROW)]
    maps, small = shrink(np.stack([*shares, np.isin(ids, _VESSELS)], -1), grid, _VOXEL_MM, sigma_mm=0.6)
    image = maps @ np.array([1, 0.6, 1.1, 0.3], np.float32)
    return Scan(image, small), resample_labels(labels, grid, small), np.moveaxis(maps[..., 1:], -1, 0)


def _in_cranium(ids: np.ndarray, grid: Grid) -> np.ndarray:
    """Near the brain, and above the foramen magnum: the maps' fluid goes on down the spine."""
    is_brain = np.isin(ids, [one for one, (new, _) in _INSIDE.items() if new > BEYOND_SKULL_ID])
    stem_mm = grid.to_world(np.argwhere(ids == _BRAIN_STEM))
    down = np.linalg.svd(stem_mm - stem_mm.mean(axis=0), full_matrices=False)[2][0]
    down *= np.sign(down @ (stem_mm.mean(axis=0) - grid.to_world(np.argwhere(is_brain).mean(axis=0))))
    fluid = np.argwhere(ids == _FLUID)
    is_near = smooth(is_brain, grid, 5.0) > 0.01
    is_near[tuple(fluid[grid.to_world(fluid) @ down > np.percentile(stem_mm @ down, 99.9)].T)] = False
    return is_near
