"""Turn a labelled research scan into a thick-slice one.

This shares no code with the training simulator, so that a network gains nothing from a quirk of that one.
"""

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

MAX_ROTATION_DEGREES = 8.0
MAX_ORIGIN_ERROR_MM = 15.0
GHOST_WEIGHT = 0.15
GHOST_SHIFT_MM = (1.0, 2.0)


def acquire(
    image: nib.Nifti1Image, labels: nib.Nifti1Image, thickness_mm: int, spacing_mm: int, seed: int
) -> tuple[nib.Nifti1Image, nib.Nifti1Image]:
    """Axial slices of 1 mm pixels through the rotated head, and the labels at each slab's centre.

    The pose depends on the seed alone, so one subject lies the same way at every spacing.
    """
    rng = np.random.default_rng(seed)
    angles = rng.uniform(-MAX_ROTATION_DEGREES, MAX_ROTATION_DEGREES, 3)
    origin_error_mm = rng.uniform(-MAX_ORIGIN_ERROR_MM, MAX_ORIGIN_ERROR_MM, 3)
    ghost_mm, ghost_angle = rng.uniform(*GHOST_SHIFT_MM), rng.uniform(0, 2 * np.pi)

    extent_mm = np.abs(image.affine[:3, :3]) @ image.shape
    centre_mm = nib.affines.apply_affine(image.affine, (np.array(image.shape) - 1) / 2)
    voxel_mm = np.array([1.0, 1.0, spacing_mm])
    shape = tuple(np.rint(extent_mm / voxel_mm).astype(int))
    first_voxel_mm = -voxel_mm * (np.array(shape) - 1) / 2
    turn = nib.affines.from_matvec(Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), centre_mm)

    def sample(source: nib.Nifti1Image, data: np.ndarray, height_mm: float, order: int) -> np.ndarray:
        upright = nib.affines.from_matvec(np.diag(voxel_mm), first_voxel_mm + np.array([0, 0, height_mm]))
        to_source = np.linalg.inv(source.affine) @ turn @ upright
        return ndimage.affine_transform(data, to_source, output_shape=shape, order=order)

    intensities = image.get_fdata(dtype=np.float32)
    heights_mm = np.arange(thickness_mm) - (thickness_mm - 1) / 2
    slabs = np.mean([sample(image, intensities, height, order=1) for height in heights_mm], axis=0)
    ghost = ndimage.shift(slabs, (ghost_mm * np.cos(ghost_angle), ghost_mm * np.sin(ghost_angle), 0), order=1)
    blended = (1 - GHOST_WEIGHT) * slabs + GHOST_WEIGHT * ghost
    truth = sample(labels, np.asarray(labels.dataobj).astype(np.uint8), 0, order=0)

    affine = nib.affines.from_matvec(np.diag(voxel_mm), centre_mm + first_voxel_mm + origin_error_mm)
    return _upright(blended.astype(np.float32), affine), _upright(truth, affine)


def _upright(data: np.ndarray, affine: np.ndarray) -> nib.Nifti1Image:
    image = nib.Nifti1Image(data, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    return image
