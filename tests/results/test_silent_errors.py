"""Scans and masks that would give a plausible, wrong number."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.geometry import Grid, Scan, resample
from clinmorph.geometry.filters import shrink
from clinmorph.io import read_scan
from clinmorph.solvers.affine.search import align_affine


@pytest.fixture(scope="module")
def head():
    return make_demo_scan(load_atlas())


def without_top(scan, slices):
    kept = np.s_[:, :, :-slices]
    return Scan(scan.data[kept], scan.grid.cropped(kept))


def test_a_brain_a_little_out_of_view_is_completed_and_what_is_mostly_hidden_is_empty(head):
    scan, labels = head
    cut, whole = (clinmorph.register(one, method="affine") for one in (without_top(scan, 4), scan))
    assert 0.03 < np.count_nonzero(labels[..., -4:]) / np.count_nonzero(labels) < 0.09
    assert cut.brain_ml == pytest.approx(whole.brain_ml, rel=0.015)
    precentral, thalamus = 182, 59
    assert cut.volumes_ml[precentral] is None and cut.volumes_ml[thalamus] > 5
    assert {row.label: row.volume_ml for row in cut.regions}[precentral] is None


def test_a_brain_that_is_a_fifth_out_of_view_has_no_volume(head, tmp_path):
    result = clinmorph.register(without_top(head[0], 8), method="affine", parcellation="arterial")
    assert result.brain_ml is None and None in [row.volume_ml for row in result.regions]
    result.save(tmp_path / "out")
    assert "out of view" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("shift_voxels", "status"), [(0, "ok"), (50, "check")])
def test_a_mask_beside_the_brain_asks_for_a_check(head, shift_voxels, status):
    scan, labels = head
    mask = np.roll(ndimage.binary_erosion(labels == 44, np.ones((7, 7, 1))), shift_voxels, axis=0)
    lesions = nib.Nifti1Image(mask.astype(np.uint8), scan.grid.affine)
    quality = clinmorph.register(scan, method="affine", lesions=lesions).quality
    assert quality.status == status and ("outside the brain" in " ".join(quality.reasons)) == bool(
        shift_voxels
    )


@pytest.mark.parametrize(("radius_mm", "noise", "shading"), [(80, 0, 0), (72, 0.1, 0.6)])
def test_a_phantom_fails(rng, radius_mm, noise, shading):
    grid = Grid.centred((110, 110, 26), (2, 2, 6.5))
    radii = np.linalg.norm(grid.points_mm() / [1, 1.1, 1], axis=-1) / radius_mm
    ball = (radii < 1) * (1 + shading * radii**2) + rng.normal(0, noise / 2, grid.shape)
    quality = clinmorph.register(Scan(np.abs(ball), grid)).quality
    assert quality.status == "failed" and "phantom" in quality.reasons[0]


def test_a_hemisphere_full_of_fluid_keeps_the_pose_of_its_header(shared_data):
    atlas, scan = load_atlas(), read_scan(shared_data / "ljubljana/patient03_study2_FLAIR.nii.gz")
    scan = Scan(*shrink(scan.data, scan.grid, [1, 1, 6]))
    healthy = align_affine(scan, atlas)
    right = resample(atlas.brain & (atlas.grid.points_mm()[..., 0] > 0), atlas.grid, scan.grid, healthy) > 0.5
    sick = align_affine(
        replace(scan, data=np.where(right, np.percentile(scan.data[right], 2), scan.data)), atlas
    )
    assert np.abs(sick.affine - healthy.affine)[:3, :3].max() < 0.25
