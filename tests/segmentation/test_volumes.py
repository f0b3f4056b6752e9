"""With a tissue model that knows the fluid about the brain, the volumes come from the segmentation."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.networks.tissue import TissueNet
from clinmorph.zoo import Card, load_network, write_bundle

VOXEL_ML = 0.0065


@pytest.fixture(scope="module")
def segmenter(tmp_path_factory):
    """As its training starts: it knows the tissues, and takes some of the background for fluid."""
    shipped = load_network("tissue")[0]
    network = TissueNet(shipped.widths, whole_scan=True, segmenter=True).eval()
    network.start_from(shipped.state_dict())
    with torch.no_grad():
        network.scores_full.bias[network.classes.index("fluid")] += 2
    return write_bundle(
        tmp_path_factory.mktemp("segmenter") / "bundle",
        network,
        model="tissue",
        input_shape=(len(network.input_names), 64, 64),
        recipe={},
        card=Card("For a test."),
        settings={"classes": network.classes, "pixel_mm": network.pixel_mm},
    )


@pytest.fixture(scope="module")
def head():
    return make_demo_scan(load_atlas())


def test_the_segmentation_has_sides_and_parcels_and_gives_the_volumes(segmenter, head, tmp_path):
    scan, truth = head
    result = clinmorph.register(scan, bundle=segmenter, method="affine", parcellation="lobes")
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


def test_the_segmenter_can_be_exported_as_torchscript(segmenter):
    network, image = load_network(segmenter)[0], torch.rand(1, 33, 40, 56)
    with torch.no_grad():
        torch.testing.assert_close(torch.jit.script(network)(image), network(image), atol=1e-3, rtol=1e-3)
