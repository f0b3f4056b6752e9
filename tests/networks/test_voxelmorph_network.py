import numpy as np
import pytest
import torch
from scipy import linalg, ndimage
from torch.nn import functional

from clinmorph.networks.voxelmorph import VoxelMorph
from clinmorph.networks.warp import integrate, jacobian_determinant, resize, voxel_grid, warp


def test_warp_equals_scipy(rng):
    volume, field = rng.random((7, 9, 5)), 2 * rng.normal(size=(3, 7, 9, 5))
    expected = ndimage.map_coordinates(volume, np.indices(volume.shape) + field, order=1, mode="nearest")
    warped = warp(torch.from_numpy(volume)[None, None], torch.from_numpy(field)[None])
    np.testing.assert_allclose(warped[0, 0], expected, atol=1e-5)


def test_a_fraction_of_a_voxel_survives_bfloat16():
    ramp = torch.arange(256.0).reshape(1, 1, 256, 1, 1)
    with torch.autocast("cpu", torch.bfloat16):
        warped = warp(ramp, torch.full((1, 3, 256, 1, 1), 0.4, dtype=torch.bfloat16))
    assert float(warped[0, 0, 200]) == pytest.approx(200.4, abs=0.01)


def test_resize_equals_interpolate():
    volume = torch.rand(2, 3, 4, 6, 5)
    expected = functional.interpolate(volume, (8, 11, 5), mode="trilinear")
    torch.testing.assert_close(resize(volume, [8, 11, 5]), expected)


def test_a_linear_velocity_integrates_to_its_matrix_exponential(rng):
    matrix = 0.1 * rng.normal(size=(3, 3))
    centred = voxel_grid(torch.empty(1, 1, 21, 21, 21)) - 10

    def field_of(matrix):
        return torch.einsum("ij,bjxyz->bixyz", torch.from_numpy(matrix).float(), centred)

    field, middle = integrate(field_of(matrix), 7), (..., *[slice(7, 14)] * 3)
    expected = field_of(linalg.expm(matrix) - np.eye(3))
    torch.testing.assert_close(field[middle], expected[middle], atol=2e-3, rtol=0)
    np.testing.assert_allclose(jacobian_determinant(field)[middle], np.exp(np.trace(matrix)), atol=2e-3)


def test_a_shift_integrates_to_itself_up_to_the_border():
    shift = torch.full((1, 3, 6, 6, 6), 2.5)
    torch.testing.assert_close(integrate(shift, 5), shift)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"masks": True, "decoder": (8, 8), "normalise": True, "multiscale": True, "integration_steps": 3}],
)
def test_any_shape_starts_near_zero(arguments):
    network = VoxelMorph(**arguments)
    field = network(torch.rand(2, 4 if network.masks else 2, 19, 22, 17))
    assert field.shape == (2, 3, 19, 22, 17)
    assert 0 < field.abs().max() < 0.05


def test_the_scripted_network_agrees():
    network = VoxelMorph(True, 2, (8, 8), (8,), (8,), 2, True, True, 2)
    image = torch.rand(1, 4, 12, 14, 10)
    torch.testing.assert_close(torch.jit.script(network)(image), network(image), atol=1e-7, rtol=1e-3)


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 0.05)])
def test_training_normalises_as_a_group_norm_does(batch, dtype, tolerance):
    torch.manual_seed(0)
    ours, plain = VoxelMorph(normalise=True).down[0][1], torch.nn.GroupNorm(16, 16)
    torch.nn.init.normal_(plain.weight), torch.nn.init.normal_(plain.bias)
    ours.load_state_dict(plain.state_dict())
    x, pull = (1 + torch.randn(2, batch, 16, 6, 7, 5)).to(dtype)
    found = []
    for layer, given in ((ours, x.contiguous(memory_format=torch.channels_last_3d)), (plain, x.float())):
        output = layer(given.requires_grad_())
        gradients = torch.autograd.grad((output * pull).sum(), [given, *layer.parameters()])
        found.append([one.float() for one in (output, *gradients)])
    torch.testing.assert_close(*found, atol=tolerance, rtol=tolerance)
