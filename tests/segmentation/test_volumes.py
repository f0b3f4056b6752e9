"""The volumes come from the segmentation."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.atlas.labels import TISSUES
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.segmentation import Segmentation
from clinmorph.segmentation.fusion import fused
from clinmorph.zoo import load_network

VOXEL_ML = 0.0065


@pytest.fixture(scope="module")
def head():
    return make_demo_scan(load_atlas())


def test_the_segmentation_has_sides_and_parcels_and_gives_the_volumes(head, tmp_path):
    scan, truth = head
    result = clinmorph.register(scan, method="affine", parcellation="lobes")
    result.save(tmp_path)
    found = np.asarray(nib.load(tmp_path / "segmentation.nii.gz").dataobj)
    for label in (44, 45, 51, 52, 59, 60):
        assert (
            2
            * ((found == label) & (truth == label)).sum()
            / ((found == label).sum() + (truth == label).sum())
            > 0.7
        )
    assert len(np.unique(found[found >= 100])) > 90
    summary = json.loads((tmp_path / "result.json").read_text())
    assert summary["volumes_ml"]["59"] == pytest.approx(VOXEL_ML * (found == 59).sum(), abs=1e-3)
    assert summary["brain_ml"] == pytest.approx(VOXEL_ML * (found > 1).sum(), rel=0.01)
    assert summary["intracranial_ml"] == pytest.approx(VOXEL_ML * (found > 0).sum(), rel=0.01)
    assert np.array_equal(result.parcellations["lobes"] > 0, found > 1) and (found == 1).any()


def test_a_scan_without_its_skull_has_no_head_size_and_says_so(head):
    scan, truth = head
    stripped = replace(scan, data=scan.data * ndimage.binary_closing(truth > 0, np.ones((7, 7, 1))))
    result = clinmorph.register(stripped, method="affine")
    assert result.intracranial_ml is None and "skull" in result.not_measured["intracranial_ml"]


def test_an_earlier_tissue_bundle_registers_and_says_that_it_has_no_head_size(head):
    result = clinmorph.register(head[0], bundle=Path(__file__).parents[1] / "stored/v1/bundles/tissue")
    assert result.segmentation is None and result.intracranial_ml is None and result.brain_ml > 500
    assert "tissue bundle" in result.not_measured["intracranial_ml"]


def test_the_atlas_settles_a_doubtful_thalamus_but_neither_a_sure_one_nor_a_sulcus():
    atlas, classes = load_atlas(), (*TISSUES, "fluid")
    thalamus, white, cortex = (TISSUES.index(name) for name in ("thalamus", "white matter", "cortex"))
    deepest = np.unravel_index(ndimage.distance_transform_edt(atlas.labels == 59).argmax(), atlas.grid.shape)
    grid = Grid.centred((1, 1, 3), (0.1, 0.1, 0.1), atlas.grid.to_world(deepest))
    said = np.zeros((1, 1, 3, 17), np.uint8)
    said[0, 0, 0, [thalamus, white]] = 100, 155
    said[0, 0, 1, white] = 255
    said[0, 0, 2, [cortex, 16]] = 120, 135
    found = Segmentation(Scan(np.ones(grid.shape), grid), classes, said, np.zeros(grid.shape))
    assert fused(found, atlas, Mapping.identity()).likeliest.ravel().tolist() == [thalamus, white, 16]


def test_the_segmenter_can_be_exported_as_torchscript():
    network, image = load_network("tissue")[0], torch.rand(1, 33, 40, 56)
    with torch.no_grad():
        torch.testing.assert_close(torch.jit.script(network)(image), network(image), atol=1e-3, rtol=1e-3)
