"""The tissue network as a segmenter: its start from an older one, its losses, and its bundle."""

import numpy as np
import pytest
import torch

from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.networks.tissue import BRIGHT_VENTRICLES_CHANNEL, TissueNet
from clinmorph.segmentation import segment_tissues
from clinmorph.zoo import Card, Model, write_bundle
from clinmorph.zoo.onnx_files import check_onnx
from lightning_modules.models.tissue import TissueModule

BACKGROUND, CORTEX, FLUID = 0, 1, 16


def test_a_segmenter_starts_by_seeing_what_the_shipped_network_sees(tmp_path):
    atlas, shipped = load_atlas(), Model.load("tissue")
    module = TissueModule(TissueNet(shipped.network.widths, True, True), start_from="tissue")
    module.on_fit_start()
    shape, settings = module.input_shape, module.settings()
    write_bundle(
        tmp_path,
        module.network,
        model="tissue",
        input_shape=shape,
        recipe={},
        card=Card("."),
        settings=settings,
    )
    check_onnx(tmp_path, module.network.eval(), shape)

    grid = Grid.centred((160, 190, 5), (1, 1, 6), (0, -18, 12))
    scan = Scan(resample(atlas.image.data, atlas.grid, grid), grid)
    old, new = (
        segment_tissues(one, scan, atlas, Mapping.identity()) for one in (shipped, Model.load(tmp_path))
    )
    assert new.classes[FLUID] == "fluid" and new.grid.spacing_mm[:2] == pytest.approx(1, abs=0.01)
    assert np.abs(new.probabilities.sum(-1, int) - 255).max() <= 8
    carried = resample(new.atlas_tissues, new.grid, old.grid)
    assert np.mean(carried.argmax(-1) == old.atlas_tissues.argmax(-1)) > 0.9


def test_fixed_statistics_give_the_gradients_of_pytorchs_own_layers():
    torch.manual_seed(0)
    block, image = TissueNet((4, 4, 4, 4)).down_quarter, torch.randn(2, 4, 6, 6)
    block(3 * image + 1)
    block.eval()
    folded, plain = (
        torch.autograd.grad(block(one).square().sum(), list(block.parameters()))
        for one in (image.clone().requires_grad_(), image)
    )
    torch.testing.assert_close(folded, plain, rtol=1e-4, atol=1e-5)


class Told(TissueModule):
    """Its scores are given, with the agreement's weight at its full."""

    global_step = 10**6

    def _scores(self, batch):
        return batch["scores"]


def losses_of(said, true=255, has_fluid=False, is_bright=(False, False), skull_only=False):
    """Two crops, each of which says one class throughout."""
    scores = torch.zeros(1, 2, 4, 4, 18)
    scores[0, 0, ..., said[0]] = scores[0, 1, ..., said[1]] = 12
    image, blank = torch.ones(1, 2, 33, 4, 4), torch.zeros(1, 2, 4, 4, dtype=torch.uint8)
    image[0, list(is_bright), BRIGHT_VENTRICLES_CHANNEL] = 3
    batch = {
        **{"scores": scores.requires_grad_(), "image": image, "horns": blank > 0, "lesions": blank + 255},
        **{"classes": blank + true, "has_fluid": torch.tensor([has_fluid]), "paired": torch.tensor([True])},
        "skull_only": torch.tensor([skull_only]),
    }
    return Told(TissueNet((4, 4, 4, 4), True, True), agreement_weight=1).losses(batch), scores


@pytest.mark.parametrize(
    ("said", "has_fluid", "is_right"), [(FLUID, False, True), (FLUID, True, False), (CORTEX, False, False)]
)
def test_labels_that_end_at_the_brain_do_not_unteach_the_fluid(said, has_fluid, is_right):
    terms, scores = losses_of((said, said), BACKGROUND, has_fluid)
    assert (terms["cross_entropy"] < 0.01) == is_right
    assert torch.autograd.grad(sum(terms.values()), scores)[0].isfinite().all()


@pytest.mark.parametrize(("is_bright", "moves"), [((True, False), False), ((False, False), True)])
def test_a_sequence_with_bright_fluid_teaches_the_other_where_the_skull_is(is_bright, moves):
    terms, scores = losses_of((FLUID, BACKGROUND), is_bright=is_bright)
    slopes = torch.autograd.grad(terms["agreement"], scores)[0][0, ..., BACKGROUND].sum((1, 2))
    assert slopes[1] > 0.1 and (slopes[0].abs() > 0.01) == moves


@pytest.mark.parametrize(
    ("other", "skull_only", "agrees"),
    [(CORTEX, True, True), (CORTEX, False, False), (BACKGROUND, True, False)],
)
def test_a_scan_and_its_shrunk_copy_need_agree_only_on_the_skull(other, skull_only, agrees):
    assert (losses_of((FLUID, other), skull_only=skull_only)[0]["agreement"] < 0.01) == agrees
