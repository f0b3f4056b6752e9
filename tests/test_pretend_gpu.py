"""Every kind of model trains and registers on a pretend GPU."""

import json

import numpy as np
import pytest
import torch

import clinmorph
from clinmorph.networks import warp
from clinmorph.solvers.refinement.torch_objective import TorchObjective
from clinmorph.zoo import find_bundle
from lightning_modules.run.recipes import bundle_config
from lightning_modules.train import Run
from tests.pretend_gpu import GPU, PretendGpu
from tests.stored import KINDS, V1

SCAN = V1 / "scans/a.nii.gz"
pytestmark = pytest.mark.filterwarnings("ignore:.*CUDA is not available", "ignore:.*self.log")


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("work")


def step_on_gpu(bundle, work):
    """A training step, then a validation's measures and picture. Returns the count of operations."""
    config = bundle_config(find_bundle(bundle), V1 / "scans")
    config["data"]["init_args"]["cohorts"][0]["copies"] = 1
    run = Run(["--config", json.dumps(config), "--trainer.accelerator=cpu", f"--output={work}"])
    run.prepare()
    module, data = run.model, run.datamodule
    module.trainer = run.trainer
    module.log = module.log_dict = lambda *_, **__: None
    batches = next(iter(data.train_dataloader())), next(iter(data.val_dataloader()))
    with PretendGpu() as gpu:
        module.to(GPU)
        batch, held_out = (module.transfer_batch_to_device(batch, GPU, 0) for batch in batches)
        optimizer = module.configure_optimizers()["optimizer"]
        loss = module.training_step(batch, 0)
        loss.backward()
        optimizer.step()
        with torch.no_grad():
            assert np.isfinite(list(module.eval().measures(held_out).values())).all()
            assert module.picture(held_out).ndim == 3
        assert loss.device == GPU
    return gpu.operations


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_module_takes_a_step(kind, work):
    # The shipped 3D networks take seconds a step, and have the options of the tiny ones.
    assert step_on_gpu(kind if kind == "tissue" else V1 / "bundles" / kind, work) > 100


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tissue", "sparsevm", "voxelmorph", "flowreg_o"])
def test_each_method_registers(kind, run_cli, tmp_path, monkeypatch):
    evaluated = set()

    def once_for_each_set_of_terms(objective, coefficients, call=TorchObjective.__call__):
        """Every other call would run the same operations, and they are slow on a CPU."""
        terms = bool(objective.intensity), len(objective.tissues)
        if terms in evaluated:
            return 0.0, np.zeros_like(coefficients)
        evaluated.add(terms)
        return call(objective, coefficients)

    monkeypatch.setattr(TorchObjective, "__call__", once_for_each_set_of_terms)
    monkeypatch.setattr(
        "clinmorph.results.saving.write_result", lambda _, folder, *__: (folder / "result.json").touch()
    )
    # The stored tissue network is too tiny to know any tissue, and the quality check would say so.
    bundle = kind if kind == "tissue" else V1 / "bundles" / kind
    with PretendGpu() as gpu:
        status, _, error = run_cli("register", SCAN, "-o", tmp_path, "--bundle", bundle, "--device", "cuda")
    assert status == 0 and gpu.operations > 20, error


def test_a_planted_grid_on_the_cpu_is_caught(work, monkeypatch):
    monkeypatch.setattr(warp, "voxel_grid", lambda like: torch.zeros(1, 3, *like.shape[2:]))
    with pytest.raises(RuntimeError, match="same device"):
        step_on_gpu(V1 / "bundles/sparsevm", work)
    with PretendGpu(), pytest.raises(RuntimeError, match="same device"):
        clinmorph.register(SCAN, bundle=V1 / "bundles/sparsevm", device="cuda")


@pytest.mark.parametrize(
    "fault",
    [
        lambda image: torch.nn.Conv2d(1, 1, 1)(image),
        lambda image: torch.nn.Conv2d(1, 1, 1).to(GPU)(image.cpu()),
        lambda image: (2 * image)[0].numpy(),
        lambda image: np.asarray(image.float()),
        lambda image: torch.ones(4)[image.long()],
    ],
)
def test_it_refuses_what_a_gpu_refuses(fault):
    with PretendGpu(), pytest.raises((RuntimeError, TypeError), match="cuda:0"):
        fault(torch.ones(1, 1, 2, 2).to("cuda"))
