"""Label maps, probabilities and Hounsfield units, told apart by their values."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from clinmorph import InputError
from clinmorph.geometry import Grid
from clinmorph.io import read_mask, read_scan
from clinmorph.io.images import refuse_other_modality
from clinmorph.io.values import is_label_map

GRID = Grid.centred((48, 48, 12), (1, 1, 5))
RADIUS_MM = np.linalg.norm(GRID.points_mm() - [3.3, 1.2, 2.5], axis=-1)
LESION = RADIUS_MM < 9
BLURRED = ndimage.gaussian_filter(np.float32(LESION), (1.3, 1.3, 0))


def read(values):
    return read_mask(nib.Nifti1Image(np.rint(values).astype(np.int32), GRID.affine), GRID)


@pytest.mark.parametrize("scale", [100, 255, 1000, 65535])
def test_whole_number_probabilities_are_scaled(scale):
    np.testing.assert_allclose(read(BLURRED * scale), BLURRED, atol=0.006)


@pytest.mark.parametrize("values", [BLURRED * 180, BLURRED * 20, np.rint(BLURRED * 4) * 25], ids=range(3))
def test_probabilities_of_a_doubtful_scale_are_refused(values):
    with pytest.raises(InputError, match="probabilities on some scale"):
        read(values)


def test_label_maps_count_whole():
    rings = LESION * (1 + (RADIUS_MM < 6) + 2 * (RADIUS_MM < 3))
    dots = np.zeros(GRID.shape)
    dots[:40:4, :40:4, 3] = np.arange(1, 101).reshape(10, 10)
    parcels = LESION * (np.indices(GRID.shape)[:2] // 4 * np.reshape([12, 1], (2, 1, 1, 1))).sum(axis=0)
    for ids in (rings, dots, parcels, LESION * 255, LESION * np.where(RADIUS_MM < 6, 255, 1)):
        assert is_label_map(ids)
        np.testing.assert_array_equal(read(ids), ids > 0)


def test_grey_values_are_no_labels(rng):
    scan = np.rint(100 * (RADIUS_MM < 20) + rng.normal(20, 4, GRID.shape))
    assert not any(map(is_label_map, (scan, np.rint(255 * BLURRED), BLURRED, BLURRED / 1000)))


def test_hounsfield_units_are_told_from_mri_with_negative_values(rng):
    def check(air, shell, brain):
        head = np.select([RADIUS_MM < 16, RADIUS_MM < 20], [brain, shell], air) + rng.normal(0, 5, GRID.shape)
        refuse_other_modality("head", read_scan(nib.Nifti1Image(head, GRID.affine)))

    check(0, -1000, 40)  # phase-sensitive inversion recovery
    check(-1024, 900, 600)  # padded
    for air in (-1000, -3024):
        with pytest.raises(InputError, match="head is CT: its values are Hounsfield units"):
            check(air, 1200, 35)
