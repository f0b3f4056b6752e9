import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_scan import make_demo_scan
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.evaluation.overlap import dice
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.geometry.levels import as_levels
from clinmorph.io import write_image
from clinmorph.losses.flowreg import (
    correlation_loss,
    dice_on_scan,
    flow_smoothness,
    flow_terms,
    photometric_loss,
    scan_areas,
)
from clinmorph.methods.flowreg.inputs import affine_in_world, atlas_like, contrast_table
from clinmorph.methods.flowreg.solve import flowreg, least_area_ratios, unfolded
from clinmorph.networks.flowreg import FlowRegA, FlowRegO, warp_slices
from clinmorph.plan import make_plan
from data_prep.training.classes import CLASSES
from data_prep.training.cohort import Cohort
from data_prep.training.pool import as_arrays, write_sample
from data_prep.volumes import as_field, as_volume
from lightning_modules.data.flowreg import AxialSlices
from lightning_modules.models.flowreg import FlowRegOModule, warp_affine
from lightning_modules.run.configs import read_config
from lightning_modules.train import Run

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
seeds = st.integers(0, 2**31)


def images(seed, count, shape=(1, 1, 6, 5)):
    return torch.from_numpy(np.random.default_rng(seed).random((count, *shape)))


@given(seeds)
def test_the_correlation_loss_is_one_less_pearsons(seed):
    fixed, warped, mask = images(seed, 3)
    mask = mask > 0.3
    whole = stats.pearsonr(fixed.flatten(), warped.flatten()).statistic
    assert correlation_loss(fixed, 3 * warped + 1) == pytest.approx(1 - whole, abs=1e-6)
    masked = stats.pearsonr(fixed[mask], warped[mask]).statistic
    assert correlation_loss(fixed, warped, mask.double()) == pytest.approx(1 - masked, abs=1e-6)


@given(seeds, st.floats(0.1, 0.5))
def test_the_charbonnier_losses_follow_equations_5_to_7(seed, alpha):
    def rho(x):
        return (float(x) ** 2 + 0.001**2) ** alpha

    fixed, warped = images(seed, 2)
    photometric = np.mean([rho(x) for x in (fixed - warped).flatten()])
    assert photometric_loss(fixed, warped, alpha) == pytest.approx(photometric)
    total = 0
    for u in (fixed[0, 0], warped[0, 0]):
        total += sum(rho(u[i, j] - u[i + 1, j]) for i in range(5) for j in range(5))
        total += sum(rho(u[i, j] - u[i, j + 1]) for i in range(6) for j in range(4))
    assert flow_smoothness(torch.cat([fixed, warped], 1), alpha) == pytest.approx(total / 30)


def test_empty_slices_give_finite_gradients():
    network, empty = FlowRegO(0.01), torch.zeros(1, 1, 20, 24)
    sum(flow_terms(network.flows(empty.repeat(1, 2, 1, 1)), empty, empty, weights=empty)).backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_the_full_size_networks_have_the_papers_layers():
    with torch.device("meta"):
        affine, flow = FlowRegA(), FlowRegO()
    filters = [layer.out_channels for layer in flow.encoder.modules() if isinstance(layer, torch.nn.Conv2d)]
    assert filters == [64, 128, 256, 256, 512, 512, 512, 512, 1024, 1024]
    assert affine.dense.weight.shape == (12, 512 * 4 * 4 * 4)
    sides = [one.shape[-1] for one in FlowRegO(0.01).flows(torch.zeros(1, 2, 256, 256))]
    assert sides == [4, 8, 16, 32, 64, 128, 256]


def test_each_flow_is_in_its_own_levels_pixels():
    network = FlowRegO(0.01)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.zero_()
        network.coarsest_flow.convolution.bias[0] = 8 / network.coarsest_flow.gain
        shifts = [float(flow[:, 0].mean()) for flow in network.flows(torch.zeros(1, 2, 64, 64))]
    assert shifts == pytest.approx([1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8])


@given(seeds)
def test_a_linear_flow_covers_its_determinants_area(seed):
    matrix = np.eye(2) + np.random.default_rng(seed).uniform(-0.25, 0.25, (2, 2))
    flow = np.tensordot(matrix - np.eye(2), np.indices((6, 5)), 1)
    assert scan_areas(torch.from_numpy(flow)[None])[..., 1:-1, 1:-1].numpy() == pytest.approx(
        np.linalg.det(matrix)
    )


def test_dice_is_the_scans_and_gains_nothing_from_a_fold():
    atlas, warped = torch.tensor([[[1.0, 1, 1, 0, 0]]]), torch.tensor([[[1.0, 1, 0, 1, 0]]])

    def scored(*areas):
        return float(dice_on_scan(atlas, warped, torch.ones(1, 1, 5), torch.tensor([[areas]])))

    on_scan = (np.repeat(one[0, 0].numpy() > 0, [2, 1, 3, 1, 2]) for one in (atlas, warped))
    assert scored(2.0, 1, 3, 1, 2) == pytest.approx(dice(*on_scan))
    assert scored(1000.0, -998, 1, 1, 1) < scored(3.0, -1, 1, 1, 1) <= scored(1.0, 1, 1, 1, 1)
    assert scored(1.0, 1, -1, 1, 1) <= scored(1.0, 1, 1, 1, 1)


def test_a_striped_flow_loses_dice():
    atlas, stripes = torch.ones(1, 1, 8, 8), torch.zeros(1, 2, 8, 8)
    stripes[:, 0, ::2] = 0.5
    even, striped = (
        dice_on_scan(atlas, 0.8 * atlas, atlas, scan_areas(one)) for one in (0 * stripes, stripes)
    )
    assert striped < even - 0.1


def batch_of_the_atlas(rng, slices, **more):
    sample = {"scan": load_atlas().image, "aligned": Mapping.identity(), **more}
    return torch.utils.data.default_collate([AxialSlices([Cohort("unused")], slices).example(sample, rng)])


def test_dice_gains_when_a_ventricle_that_the_scan_lacks_is_squeezed(rng):
    """The scan is white matter alone, so the atlas's labels agree with it better the more of them it is."""
    module = FlowRegOModule(FlowRegO(0.01), dice_weight=1.0)
    shape = module.atlas.grid.shape
    batch = batch_of_the_atlas(rng, 1)
    batch["confidence"][:], batch["classes"][:] = 1, CLASSES.index("white matter")
    batch["slices"][:] = middle = int(module.atlas_groups[0].sum((0, 1)).argmax())
    squeeze = torch.zeros(1, 2, *shape[:2])
    squeeze[0, 0] = -0.7 * module.atlas_groups[0, ..., middle].cumsum(0)

    def loss(flow):
        module.network.flows = lambda pair: [flow]
        return float(module.losses(batch)["dice"])

    assert loss(squeeze) < loss(0 * squeeze) - 0.005  # unweighted, the two are equal


@given(seeds)
def test_slices_are_warped_as_scipy_does(seed):
    image, u, v = images(seed, 3)
    flow = 4 * torch.cat([u, v], 1) - 2
    expected = ndimage.map_coordinates(
        image[0, 0], np.indices((6, 5)) + flow[0].numpy(), order=1, mode="nearest"
    )
    np.testing.assert_allclose(warp_slices(image, flow)[0, 0], expected, atol=1e-9)


def test_training_and_registration_read_the_twelve_outputs_alike(rng):
    grid = Grid.centred((12, 14, 9), (2.0, 3.0, 5.0), (4, -18, 8))
    volume, parameters = rng.random(grid.shape, np.float32), rng.uniform(-0.08, 0.08, 12)
    matrix = torch.eye(3, 4) + torch.tensor(parameters).float().view(3, 4)
    trained = warp_affine(torch.from_numpy(volume)[None, None], matrix[None])[0, 0]
    used = resample(volume, grid, grid, Mapping.from_affine(affine_in_world(parameters, grid)))
    np.testing.assert_allclose(trained[3:-3, 3:-3, 3:-3], used[3:-3, 3:-3, 3:-3], atol=1e-4)


@given(seeds, st.floats(1, 40))
def test_a_folded_flow_gets_an_inverse(seed, strength):
    grid = Grid.centred((24, 28, 3), 2.0)
    noise = np.random.default_rng(seed).normal(size=(*grid.shape, 2))
    flows = unfolded(np.float32(strength * ndimage.gaussian_filter(noise, (2, 2, 0, 0))), grid)
    mapping = Mapping.from_displacement(grid, np.pad(2 * flows, [(0, 0)] * 3 + [(0, 1)]))
    assert mapping.jacobian(grid).min() > 0


def test_unfolding_leaves_the_rest_of_the_flow_alone():
    flows = np.full((40, 40, 2, 2), 0.5, np.float32)
    flows[10, 10, 0] = 3
    calm = unfolded(flows, Grid.centred((40, 40, 2), 2.0))
    assert least_area_ratios(flows).min() < 0 < least_area_ratios(calm).min()
    np.testing.assert_array_equal(calm[20:], flows[20:])
    np.testing.assert_array_equal(calm[:, :, 1], flows[:, :, 1])


@pytest.mark.parametrize("brightness", [(0.9, 0.5, 0.3), (0.1, 0.7, 0.5)], ids=["t2", "flair"])
def test_another_contrast_is_mapped_to_the_atlass(rng, brightness):
    tissue = rng.integers(3, size=5000)
    atlas, levels = np.array([0.15, 0.45, 0.7])[tissue], as_levels(np.array(brightness)[tissue])
    np.testing.assert_allclose(contrast_table(levels, atlas, np.ones(5000))[levels], atlas, atol=0.01)


@pytest.fixture(scope="module")
def demo():
    return make_demo_scan(load_atlas())


def test_flowreg_a_undoes_a_known_change_of_size():
    atlas = load_atlas()
    to_scan = np.diag([0.9, 0.95, 0.88, 1])
    to_scan[:3, 3] = (np.eye(3) - to_scan[:3, :3]) @ [0, -18, 8]
    scan = Scan(atlas.image.data, Grid(atlas.grid.shape, to_scan @ atlas.grid.affine))
    mapping = flowreg(scan, atlas, Mapping.identity(), None, make_plan("flowreg", preset="affine").options)
    points = atlas.grid.to_world(np.argwhere(atlas.brain)[::500])
    moved = Mapping.from_affine(to_scan)(points)
    before, after = (np.linalg.norm(found - points, axis=1).mean() for found in (moved, mapping(moved)))
    assert mapping.is_affine
    assert after < 0.45 * before


def test_flowreg_o_trains_on_what_registration_gives_it(demo, rng, tmp_path, monkeypatch):
    """The cached affine is a fifth too large. Only its rigid part is used, and FlowReg-A does the rest."""
    scan, shown = demo[0], []
    enlarged = np.diag([1.2, 1.2, 1.2, 1])
    enlarged[:3, 3] = -0.2 * np.array([0, -18, 8])
    item = {"image": as_volume(scan.data, scan.grid), "to_atlas": enlarged}
    write_sample(tmp_path / "scan", as_arrays(item | {"teacher": as_field(Mapping.identity(), scan.grid)}))
    example = AxialSlices([Cohort("unused")], 16, transforms=[]).example_of(tmp_path / "scan", rng)

    def record(network, levels, confidence, fixed, shape):
        shown.extend([atlas_like(levels, confidence, fixed, example["slices"]), confidence])
        return np.zeros((*levels.shape, 2), np.float32)

    monkeypatch.setattr("clinmorph.methods.flowreg.solve.slice_flows", record)
    flowreg(scan, load_atlas(), Mapping.identity(), None, make_plan("flowreg").options)
    assert np.corrcoef(example["moving"].ravel(), shown[0].ravel())[0, 1] > 0.995
    assert example["moving"].mean() == pytest.approx(shown[0].mean(), rel=0.2)  # the random gamma
    np.testing.assert_allclose(
        example["confidence"], np.moveaxis(shown[1], -1, 0)[example["slices"]], atol=0.01
    )


def test_flowreg_beats_the_affine_step_and_has_an_inverse(demo):
    scan, truth = demo
    affine, result = (clinmorph.register(scan, method=method) for method in ("affine", "flowreg"))
    before, after = (
        dice(np.isin(one.labels, VENTRICLE_IDS), np.isin(truth, VENTRICLE_IDS)) for one in (affine, result)
    )
    assert after > before + 0.05
    points = scan.grid.to_world(np.argwhere(truth > 0)[::20])
    assert np.linalg.norm(result.mapping.inverse()(result.mapping(points)) - points, axis=1).mean() < 0.1
    assert result.mapping.jacobian(scan.grid)[truth > 0].min() > 0
    assert set(result.weight_hashes) == {"flowreg_a", "flowreg_o", "tissue", "wmh"}


def test_another_target_is_reached_through_the_atlas(demo):
    (scan, truth), shift = demo, Mapping.from_affine(np.eye(4) + 30 * np.eye(4, k=3))
    moved = Scan(scan.data, Grid(scan.grid.shape, shift.affine @ scan.grid.affine))
    mapping = flowreg(scan, clinmorph.atlas.Target(moved), shift, None, make_plan("flowreg").options)
    assert (resample_labels(truth, moved.grid, scan.grid, mapping) == truth)[truth > 0].mean() > 0.97


def test_a_alone_refuses_a_bundle_of_o(demo):
    with pytest.raises(clinmorph.InputError, match="leaves it out"):
        make_plan(bundles=["flowreg_o"], preset="affine")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flowreg_a_paper", "flowreg_o_paper"])
def test_a_full_size_config_takes_a_step(name, demo, tmp_path):
    write_image(tmp_path / "scan.nii.gz", demo[0].data, demo[0].grid)
    config = read_config(CONFIGS / f"{name}.yaml")
    data = config["data"]["init_args"]
    data.update(
        cohorts=[{"path": str(tmp_path / "scan.nii.gz"), "copies": 1}], cache=None, batch_size=1, workers=0
    )
    if "slices" in data:
        data["slices"] = 1
    run = Run(["--config", json.dumps(config), "-o", str(tmp_path / "out"), "--trainer.accelerator", "cpu"])
    run.prepare()
    optimiser = torch.optim.SGD(run.model.parameters(), 1e-3)
    loss = sum(run.model.losses(next(iter(run.datamodule.train_dataloader()))).values())
    loss.backward()
    last = list(run.model.network.parameters())[-1]
    before = last.detach().clone()
    optimiser.step()
    assert loss.isfinite()
    assert not torch.equal(last, before)
    assert run.model.input_shape[1:3] == (256, 256)


def test_the_flow_that_undoes_the_teachers_field_is_nearest_to_it(rng):
    """The teacher shears the scan along x by a tenth of its height, so each slice has another answer."""
    module = FlowRegOModule(FlowRegO(0.01), teacher_weight=1.0)
    grid, shear = module.atlas.grid, np.eye(4) + 0.1 * np.eye(4, k=2) * [0, 0, 1, 0]
    batch = batch_of_the_atlas(rng, 3, teacher=as_field(Mapping.from_affine(shear), grid))
    heights_mm = torch.tensor(grid.points_mm()[0, 0, batch["slices"][0], 2], dtype=torch.float32)

    def distance_mm(error_mm):
        flow = torch.zeros(3, 2, *grid.shape[:2])
        flow[:, 0] = (error_mm - 0.1 * heights_mm[:, None, None]) / 2
        module.network.flows = lambda pair: [flow]
        return float(module.losses(batch)["teacher"])

    softness_mm = 0.5
    assert distance_mm(0) == pytest.approx(softness_mm, abs=1e-3)
    assert distance_mm(3) == pytest.approx(np.hypot(3, softness_mm), abs=1e-3)
