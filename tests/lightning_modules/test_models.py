"""Losses, the optimiser and the moving average."""

import numpy as np
import pytest
import torch
from lightning import Callback

from clinmorph.atlas import load_atlas
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.methods.options import Options
from clinmorph.methods.sparsevm.inputs import network_input
from clinmorph.methods.sparsevm.solve import sparsevm
from clinmorph.zoo import Model
from lightning_modules.models.optimiser import AdamWithMuon
from lightning_modules.train import Run, train
from tests.training_fixtures import weights


def test_mixed_precision_keeps_the_losses_in_float32(recipe, bundle, tmp_path):
    run = Run([*recipe, "-o", str(tmp_path), f"--weights={bundle}"])
    batch = next(iter(run.datamodule.val_dataloader()))
    with torch.autocast("cpu", torch.bfloat16):
        mixed = run.model.losses(batch)
    torch.testing.assert_close(mixed, run.model.losses(batch), atol=2e-3, rtol=0)


def test_training_and_registration_agree_on_the_fields_direction(recipe, bundle, tmp_path):
    """The head lies 8 mm to the right of the atlas's, so its points must go 8 mm to the left."""
    atlas, model = load_atlas(), Run([*recipe, "-o", str(tmp_path)]).model
    scan = Scan(
        atlas.image.data, Grid.centred(atlas.grid.shape, 1.5, np.add(atlas.grid.centre_mm, [8, 0, 0]))
    )
    image, confidence = map(torch.from_numpy, network_input(scan, Mapping.identity(), 8.0))
    batch = {"image": image[None, None], "confidence": confidence[None, None], "seed": torch.zeros(1).long()}
    batch["classes"] = torch.full_like(batch["image"], 255, dtype=torch.uint8)
    with torch.no_grad():
        assert model.losses(batch)["similarity"] > 0.4
        model.network.flow.bias[0] = -5  # damped to a fifth, in voxels of 8 mm
        assert model.losses(batch)["similarity"] < 0.1
    options = Options({"sparsevm": Model.load(bundle).with_network(model.network)})
    mapping = sparsevm(scan, atlas, Mapping.identity(), None, options)
    np.testing.assert_allclose(mapping([8, -20, 10]), [0, -20, 10], atol=0.05)


@pytest.mark.parametrize("channels", [(2, 6), (1, 40)])
def test_muon_steps_along_the_orthogonalised_gradient(channels):
    torch.manual_seed(0)
    layers = torch.nn.Sequential(*(torch.nn.Conv3d(*channels, 3) for _ in range(2)))
    for scale, layer in zip((1, 100), layers, strict=True):
        layer.weight.grad = scale * torch.randn(layer.weight.shape)
    before = [(layer.weight.detach().clone(), layer.weight.grad.flatten(1).clone()) for layer in layers]
    AdamWithMuon(layers, 0.1, lr=1e-3, weight_decay=0).step()
    for layer, (weight, gradient) in zip(layers, before, strict=True):
        left, _, right = torch.linalg.svd(gradient, full_matrices=False)
        step = left.T @ (weight - layer.weight.detach()).flatten(1) @ right.T / 0.1
        torch.testing.assert_close(step, torch.diag(step.diag()), atol=1e-4, rtol=0)
        assert 0.6 < step.diag().min() <= step.diag().max() < 1.25


def test_the_bundle_holds_the_moving_average_of_the_steps(recipe, tmp_path):
    steps = []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            steps.append(module.network.flow.weight.detach().clone())

    train(
        [*recipe, "-o", str(tmp_path), "--trainer.max_steps=3", "--model.average_decay=0.1"],
        callbacks=[Watch()],
    )
    expected = 0.1 * (steps[0] / 11 + steps[1] * 10 / 11) + 0.9 * steps[2]
    torch.testing.assert_close(weights(tmp_path)["flow.weight"], expected, rtol=1e-5, atol=1e-8)
