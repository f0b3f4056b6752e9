"""Local variances on a GPU that rounds the float32 factors of its products to TF32."""

import numpy as np
import pytest
import torch

from clinmorph.losses import lcc
from clinmorph.solvers.refinement.objective import IntensityTerm, Problem
from clinmorph.solvers.refinement.torch_objective import TorchObjective
from tests.pretend_gpu import GPU, PretendGpu

pytestmark = pytest.mark.filterwarnings("ignore:.*CUDA is not available")
SHAPE = (24, 8, 8)


class Tf32Gpu(PretendGpu):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("conv3d", "matmul", "__matmul__") and args[0].dtype == torch.float32:
            with PretendGpu():
                args = [factor.half().float() for factor in args]  # both keep ten bits
        return super().__torch_function__(function, types, args, kwargs)


@pytest.fixture
def pair(rng):
    """A dark and a bright half, each with a faint texture that the two images partly share."""
    halves = 0.1 + 0.8 * (np.indices(SHAPE)[0] >= 12) + rng.normal(0, 0.01, SHAPE)
    return (halves + rng.normal(0, 0.01, (2, *SHAPE))).astype(np.float32)


def test_the_loss_is_the_cpus(pair):
    def correlation(device):
        images = torch.from_numpy(pair)[:, None, None].to(device)
        return lcc(*images, window_mm=3, eps=1e-9).item()

    with Tf32Gpu():
        on_gpu = correlation(GPU)
    assert on_gpu == pytest.approx(correlation("cpu"), abs=1e-4)


def test_the_refinements_objective_is_the_cpus(pair):
    ones = np.ones(SHAPE, np.float32)
    term = IntensityTerm(*pair, np.eye(3, 7), ones, ones / ones.size, np.array([1, 1, 1]))
    problem = Problem([np.eye(count) for count in SHAPE], np.ones(3), 0.0, 0.0, term, ())
    still = np.zeros((*SHAPE, 3), np.float32)
    with Tf32Gpu():
        loss, gradient = TorchObjective(problem, "cuda")(still)
    expected_loss, expected_gradient = TorchObjective(problem, "cpu")(still)
    assert loss == pytest.approx(expected_loss, abs=1e-5)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-3 * np.abs(expected_gradient).max())
