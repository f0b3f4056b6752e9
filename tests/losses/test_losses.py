"""Each loss against a loop over its equation in Lewis et al. 2020."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from clinmorph.losses import lcc, mse, smoothness, soft_dice, sparse_lcc, sparse_mse
from clinmorph.losses.similarity import matched_brightness

seeds = st.integers(0, 2**31)
shapes = st.lists(st.integers(2, 6), min_size=2, max_size=3).map(tuple)


def batch(array):
    return torch.as_tensor(np.asarray(array))[None, None]


def random_mask(rng, shape):
    return rng.random(shape) * (rng.random(shape) < 0.6)


def correlations_by_loop(f, m, w_f, w_m, width, eps):
    """Equations 6-8, window by window."""
    result = np.zeros(f.shape)
    for p in np.ndindex(f.shape):
        box = tuple(slice(max(0, i - width // 2), i + width // 2 + 1) for i in p)
        w_c = w_f[box] * w_m[box]
        if w_c.any():
            df = f[box] - np.average(f[box], weights=w_f[box])
            dm = m[box] - np.average(m[box], weights=w_m[box])
            result[p] = (w_c * df * dm).sum() ** 2 / ((w_c * df**2).sum() * (w_c * dm**2).sum() + eps)
    return result


@given(seeds, shapes, st.sampled_from([3, 5]))
def test_correlations_equal_the_loop(seed, shape, width):
    rng = np.random.default_rng(seed)
    f, m, ones = rng.random(shape), rng.random(shape), np.ones(shape)
    w_f, w_m = random_mask(rng, shape), random_mask(rng, shape)
    computed = {
        "both masks": (sparse_lcc(*map(batch, (f, m, w_f, w_m)), window_mm=width), w_f, w_m),
        "dense atlas": (sparse_lcc(*map(batch, (f, m, w_f)), window_mm=width), w_f, ones),
        "eq. 4": (lcc(batch(f), batch(m), window_mm=width), ones, ones),
    }
    for name, (value, *masks) in computed.items():
        expected = correlations_by_loop(f, m, *masks, width, 0.01).mean()
        assert float(value) == pytest.approx(expected, abs=1e-8), name


def test_window_in_millimetres_with_a_stride_and_a_region(rng):
    f, m, mask, region = rng.random((4, 9, 8, 7))
    value = sparse_lcc(*map(batch, (f, m, mask)), window_mm=10, spacing_mm=2, stride=2, region=batch(region))
    by_loop = correlations_by_loop(f, m, mask, np.ones_like(f), 5, 0.01 / 8**2)
    assert float(value) == pytest.approx(np.average(by_loop[::2, ::2, ::2], weights=region[::2, ::2, ::2]))


@given(seeds, shapes)
def test_squared_errors_equal_the_loop(seed, shape):
    rng = np.random.default_rng(seed)
    f, m, w = rng.random(shape), rng.random(shape), random_mask(rng, shape)
    w.flat[0] = 0.5
    voxels = list(np.ndindex(shape))
    assert float(mse(batch(f), batch(m))) == pytest.approx(sum((f[p] - m[p]) ** 2 for p in voxels) / f.size)
    expected = sum(w[p] * (f[p] - m[p]) ** 2 for p in voxels) / w.sum()
    assert float(sparse_mse(batch(f), batch(m), batch(w))) == pytest.approx(expected)


@given(seeds, shapes, st.floats(0.5, 4))
def test_smoothness_equals_the_loop(seed, shape, spacing_mm):
    field = np.random.default_rng(seed).normal(size=(*shape, len(shape)))
    by_axis = []
    for step in np.eye(len(shape), dtype=int):
        slopes = [(field[tuple(p + step)] - field[p]) / spacing_mm for p in np.ndindex(*(shape - step))]
        by_axis.append(np.mean(np.square(slopes)))
    value = smoothness(torch.from_numpy(field).movedim(-1, 0)[None], spacing_mm)
    assert float(value) == pytest.approx(np.mean(by_axis))


def test_a_zigzag_between_slices_is_not_smooth():
    field = torch.zeros(1, 3, 6, 6, 6)
    field[..., ::2] = 1
    assert float(smoothness(field)) == pytest.approx(1 / 3)


@pytest.mark.parametrize("hidden", [1e6, np.nan])
def test_what_lies_under_a_zero_of_the_mask_has_no_effect(rng, hidden):
    f, m = rng.random((2, 8, 8, 8))
    w_f, w_m = random_mask(rng, f.shape), random_mask(rng, f.shape)

    def results(f, m):
        f, m = batch(f), batch(m).requires_grad_()
        loss = sparse_lcc(f, m, batch(w_f), batch(w_m), window_mm=5) + sparse_mse(f, m, batch(w_f * w_m))
        return loss.detach(), torch.autograd.grad(loss, m)[0]

    changed = results(np.where(w_f > 0, f, hidden), np.where(w_m > 0, m, hidden))
    torch.testing.assert_close(changed, results(f, m), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("level", [0.0, 0.7, 3000.0])
@pytest.mark.parametrize("seen", [0.0, 1.0])
def test_flat_images_and_empty_masks_stay_finite(dtype, level, seen):
    fixed = torch.full((1, 1, 16, 16, 16), level, dtype=dtype)
    warped, mask = fixed.clone().requires_grad_(), torch.full_like(fixed, seen)
    with torch.autocast("cpu", torch.bfloat16):
        values = [sparse_lcc(fixed, warped, mask, mask), lcc(fixed, warped), sparse_mse(fixed, warped, mask)]
    assert [value.item() for value in values] == pytest.approx([0, 0, 0], abs=1e-4)
    assert torch.autograd.grad(sum(values), warped)[0].isfinite().all()


def test_nearly_flat_halves_agree_with_double_precision(rng):
    f, m = 1e-4 * rng.random((2, 24, 24, 24))
    f[:12] += 0.9
    m[:, :12] += 0.9
    single, double = lcc(batch(f).float(), batch(m).float()), lcc(batch(f), batch(m))
    assert float(single) == pytest.approx(float(double), abs=1e-3)


def test_correlation_gradient(rng):
    f, m, w_f, w_m = map(batch, rng.random((4, 4, 3, 4)))
    inputs = m.requires_grad_(), w_m.requires_grad_()
    assert torch.autograd.gradcheck(lambda m, w_m: sparse_lcc(f, m, w_f, w_m, window_mm=3), inputs)


def test_dice_of_known_sets():
    truth = torch.tensor([[[1.0, 1, 1, 0], [0, 0, 0, 0]]])
    predicted = torch.tensor([[[1.0, 0, 0, 1], [0, 0, 0, 0]]])
    assert soft_dice(truth, predicted)[0].tolist() == pytest.approx([2 / 5, 0])
    assert soft_dice(truth, predicted, torch.tensor([[[1.0, 1, 0, 0]]]))[0, 0] == pytest.approx(2 / 3)


def test_matched_brightness_removes_a_slow_gain_and_keeps_the_detail():
    reference = 0.5 + 0.2 * torch.rand(1, 1, 40, 12, 12, generator=torch.Generator().manual_seed(0))
    image = reference * torch.linspace(0.6, 1.0, 40)[:, None, None]
    acquired = (torch.arange(12) % 3 == 0).expand_as(image)
    matched = matched_brightness(image, reference, acquired, 9)
    torch.testing.assert_close(matched[:, :, 4:-4], reference[:, :, 4:-4], rtol=0.01, atol=0)
