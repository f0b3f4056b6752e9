"""The tissue network as a segmenter: its losses."""

from types import SimpleNamespace

import pytest
import torch

from clinmorph.networks.tissue import TissueNet
from lightning_modules.models.tissue import TissueModule

BACKGROUND, CORTEX, FLUID = 0, 1, 16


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

    global_step, trainer = 10, SimpleNamespace(max_steps=10)

    def _scores(self, batch):
        return batch["scores"]


def losses_of(said, true=255, has_fluid=False, is_bright=(False, False), skull_only=False):
    """Two crops, each of which says one class throughout."""
    scores = torch.zeros(1, 2, 4, 4, 18)
    scores[0, 0, ..., said[0]] = scores[0, 1, ..., said[1]] = 12
    contrast, blank = torch.ones(1, 2, 12), torch.zeros(1, 2, 4, 4, dtype=torch.uint8)
    contrast[0, list(is_bright), :3] = 3
    batch = {
        **{
            "scores": scores.requires_grad_(),
            "contrast": contrast,
            "horns": blank > 0,
            "lesions": blank + 255,
        },
        **{
            "classes": blank + true,
            "has_fluid": torch.tensor([has_fluid]),
            "paired": torch.tensor([true == 255]),
        },
        **{"skull_only": torch.tensor([skull_only]), "labelled": torch.tensor([true != 255])},
    }
    return Told(TissueNet((4, 4, 4, 4), True, True), agreement_weight=1, volume_weight=1).losses(
        batch
    ), scores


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


@pytest.mark.parametrize(
    ("said", "true", "loss"),
    [
        ((CORTEX, FLUID), CORTEX, 0.5**2),
        ((CORTEX, BACKGROUND), CORTEX, 2 * 0.5**2),
        ((FLUID, CORTEX), 255, 1),
    ],
)
def test_the_volume_term_is_the_squared_error_of_the_brain_and_of_the_skull(said, true, loss):
    assert losses_of(said, true, has_fluid=true != 255)[0]["volume"].item() == pytest.approx(loss, abs=1e-3)
