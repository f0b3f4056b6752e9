"""Sick heads: what each disease does to the anatomy, and how each contrast shows it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from clinmorph import InputError
from clinmorph.atlas.labels import CORTEX_IDS, VENTRICLE_IDS
from clinmorph.geometry import Grid, Mapping, resample_labels
from clinmorph.io import read_labels, write_image
from data_prep.artefacts import RandInterleaved, RandScannerd
from data_prep.patients import (
    RandAnatomyd,
    RandAtrophyd,
    RandCavityd,
    RandContrastd,
    RandCranialSlabsd,
    RandHydrocephalusd,
    RandInfarctd,
    RandSlabsd,
    RandTumourd,
    RandWhiteMatterLesionsd,
    SplitTissuesd,
)
from data_prep.slices import RandPartialStackd
from data_prep.synthesis.cranium import real_shrinking
from data_prep.synthesis.label_maps import head_from_label_map
from data_prep.synthesis.noise import smooth_noise
from data_prep.synthesis.slabs import SHARES
from data_prep.volumes import as_array, as_field, as_labels, as_mapping, as_scan, as_volume, grid_of

WHITE_MATTER_IDS = (44, 45)


def slabs(item, seed=0):
    cut = RandSlabsd(planes=["axial"], spacing_mm=(5, 5), thickness=(0.4, 0.4), pixel_mm=2.0)
    return cut.set_random_state(seed)(item)


def paint(item, contrast, seed=0):
    return RandContrastd("image", contrasts={contrast: 1}).set_random_state(seed)(item)


def core(item, ids):
    return ndimage.binary_erosion(np.isin(as_labels(item["labels"]), ids), np.ones((1, 3, 3)))


def volume_ml(item, ids):
    return np.isin(as_labels(item["labels"]), ids).sum() * grid_of(item["labels"]).voxel_volume_mm3 / 1000


@pytest.fixture(scope="module")
def healthy(split_head):
    return slabs(split_head)


@pytest.fixture(scope="module")
def grown(split_head):
    return RandTumourd("image", prob=1, radius_mm=(34, 34)).set_random_state(3)(split_head)


@pytest.mark.parametrize(
    ("contrast", "order"),
    [
        ("flair", "fluid white grey"),
        ("t1", "fluid grey white"),
        ("t1c", "fluid grey white"),
        ("t2", "white grey fluid"),
        ("pd", "white grey"),
        ("dwi", "fluid white grey"),
        ("adc", "white grey fluid"),
    ],
)
def test_each_contrast_orders_the_tissues_as_mri_does(healthy, contrast, order):
    images = np.mean([as_scan(paint(healthy, contrast, seed)["image"]).data for seed in range(4)], axis=0)
    ids = {"fluid": (51, 52), "white": WHITE_MATTER_IDS, "grey": (36, 37, 47, 48, *CORTEX_IDS)}
    names = order.split()
    assert sorted(names, key=lambda name: np.median(images[core(healthy, ids[name])])) == names


def test_the_shares_of_a_voxel_in_the_brain_make_a_whole(grown):
    item = slabs(grown)
    whole = [
        SHARES.index(name) for name in ("fluid", "grey", "white", "oedema", "solid", "enhancing", "necrosis")
    ]
    total = as_array(item["tissues"])[whole].sum(axis=0) / 160
    assert np.percentile(total[core(item, WHITE_MATTER_IDS)], [1, 99]) == pytest.approx(1, abs=0.03)


def test_a_tumour_pushes_the_brain_aside_and_spares_the_ventricles(grown):
    item = paint(slabs(grown), "flair")
    tumour, grid = as_labels(item["lesions"]) > 0, grid_of(item["labels"])
    assert 50 < tumour.sum() * grid.voxel_volume_mm3 / 1000 < 260
    assert tumour[np.isin(as_labels(item["labels"]), VENTRICLE_IDS)].mean() < 0.03
    image = as_scan(item["image"]).data
    assert np.median(image[tumour]) > 1.15 * np.median(image[core(item, WHITE_MATTER_IDS) & ~tumour])

    # What now lies 25 mm from its centre came from nearer to it, and nothing folds.
    centre_mm = grid_of(grown["tumour"]).centre_mm
    shell_mm = centre_mm + 25 * np.vstack([np.eye(3), -np.eye(3)])
    assert np.linalg.norm(grown["deformation"](shell_mm) - centre_mm, axis=1).mean() < 22
    assert grown["deformation"].jacobian(grid.with_spacing(3.0)).min() > 0


def test_tumours_shift_the_midline(split_head):
    midline_mm = Grid.centred((1, 12, 8), 6.0, (0, -10, 20)).points_mm()
    grow = RandTumourd("image", prob=1, radius_mm=(38, 38)).set_random_state(0)
    shifts_mm = [np.abs(grow(split_head)["deformation"](midline_mm)[..., 0]).max() for _ in range(4)]
    assert 6 < max(shifts_mm) < 25


def test_ventricles_reach_the_largest_volume_asked_for(head):
    swell = RandAnatomyd("image", prob=1, warp_mm=0, enlarged=1, swelling_mm=20, largest_ml=150)
    volumes_ml = [volume_ml(swell.set_random_state(seed)(head), VENTRICLE_IDS) for seed in range(8)]
    assert volume_ml(head, VENTRICLE_IDS) < min(volumes_ml) and 100 < max(volumes_ml) < 175


def test_atrophy_widens_a_sulcus():
    grid, labels = Grid.centred((40, 30, 30), 1.0), np.full((40, 30, 30), 100, np.uint8)
    labels[19:21] = 1
    item = {"image": as_volume(labels.astype(np.float32), grid), "labels": as_volume(labels, grid)}
    after = RandAtrophyd("image", prob=1, widening_mm=4).set_random_state(0)(item)
    assert 3 <= (as_labels(after["labels"])[:, 15, 15] == 1).sum() <= 10


def test_the_teacher_follows_the_head_onto_its_slices(head, split_head):
    """The head is the atlas, so its teacher starts as the identity."""
    taught = {**split_head, "teacher": as_field(Mapping.identity(), grid_of(head["image"]))}
    item = slabs(RandAnatomyd("image", prob=1, enlarged=1).set_random_state(1)(taught))
    source, labels = head["labels"], as_labels(item["labels"])
    agreements = [
        (resample_labels(as_labels(source), grid_of(source), grid_of(item["labels"]), mapping) == labels)[
            labels > 0
        ].mean()
        for mapping in (as_mapping(item["teacher"]), Mapping.from_affine(item["to_atlas"]))
    ]
    assert agreements[0] > 0.95 and agreements[1] < 0.85


@pytest.mark.parametrize(
    ("contrast", "chronic", "is_bright"),
    [("dwi", 0, True), ("adc", 0, False), ("t2", 1, True), ("t1", 1, False)],
)
def test_an_infarct_has_the_shape_given_and_its_ages_brightness(
    healthy, tmp_path, contrast, chronic, is_bright
):
    grid = Grid.centred((30, 30, 30), 2.0, (38, -20, 22))
    write_image(tmp_path / "cube.nii.gz", np.pad(np.ones((14, 14, 14), np.uint8), 8), grid)
    before = paint(healthy, contrast)
    after = RandInfarctd("image", 1, str(tmp_path), chronic).set_random_state(0)(before)
    lesion = as_labels(after["lesions"]) > 0
    in_atlas_mm = Mapping.from_affine(after["to_atlas"])(
        grid_of(after["image"]).to_world(np.argwhere(lesion))
    )
    assert np.abs(in_atlas_mm.mean(axis=0)) == pytest.approx([38, 20, 22], abs=7)
    assert lesion.sum() * grid_of(after["image"]).voxel_volume_mm3 == pytest.approx(28**3, rel=0.3)
    change = (as_scan(after["image"]).data - as_scan(before["image"]).data)[lesion]
    assert (np.median(change) > 0) == is_bright and not as_labels(before["lesions"]).any()


def test_a_folder_without_shapes_is_refused_even_when_no_infarct_is_drawn(healthy, tmp_path):
    with pytest.raises(InputError, match="holds no infarct masks"):
        RandInfarctd("image", 0, str(tmp_path))(paint(healthy, "flair"))


def test_a_cavity_looks_like_fluid_and_is_no_ventricle(healthy):
    after = RandCavityd("image", 1, (25, 25)).set_random_state(0)(paint(healthy, "t2"))
    cavity = as_labels(after["lesions"]) > 0
    assert np.median(as_scan(after["image"]).data[cavity]) > 1.7
    assert not np.isin(as_labels(after["labels"])[cavity], VENTRICLE_IDS).any()


def test_confluent_disease_fills_the_white_matter_about_the_ventricles(healthy):
    before = paint(healthy, "flair")
    after = RandWhiteMatterLesionsd("image", 1, confluent=1).set_random_state(0)(before)
    is_bright = as_scan(after["image"]).data - as_scan(before["image"]).data > 0.15
    labels = as_labels(healthy["labels"])
    away_mm = ndimage.distance_transform_edt(
        ~np.isin(labels, (51, 52)), grid_of(healthy["labels"]).spacing_mm
    )
    white = core(healthy, WHITE_MATTER_IDS)
    assert is_bright[white & (away_mm < 6)].mean() > 0.6 and is_bright[white & (away_mm > 25)].mean() < 0.2


def test_interleaved_and_partial_stacks():
    grid = Grid.centred((6, 6, 20), (1, 1, 5))
    item = {key: as_volume(np.ones(grid.shape, np.float32), grid) for key in ("image", "labels")}
    gains = RandInterleaved("image", 1, (0.75, 0.75)).set_random_state(0)(item)["image"][0, 0, 0]
    assert set(gains.tolist()) == {0.75, 1} and len(set(np.diff(np.flatnonzero(gains < 1)))) == 1
    cut = RandPartialStackd("image", 1, (0.6, 0.6)).set_random_state(0)(item)
    assert cut["image"].shape == cut["labels"].shape == (1, 6, 6, 12)
    assert abs(grid_of(cut["image"]).centre_mm[2]) == pytest.approx(20)


def test_the_scanner_sharpens_as_scipy_does_and_leaves_a_stripped_background(rng):
    grid = Grid.centred((12, 14, 3), (1, 1, 5))
    data = np.pad(5 + rng.random((8, 10, 3), np.float32), ((2, 2), (2, 2), (0, 0)))
    still = RandScannerd("image", bias=0, noise=0, motion=0, ghosting=0).set_random_state(0)
    out = as_scan(still({"image": as_volume(data, grid)})["image"]).data
    blurred = ndimage.convolve(data, np.outer([1, 2, 1], [1, 2, 1])[..., None] / 16, mode="nearest")
    inside = data[..., 0] > 0
    parts = np.stack([data[inside, 0], blurred[inside, 0]], -1)
    np.testing.assert_allclose(parts @ np.linalg.lstsq(parts, out[inside, 0])[0], out[inside, 0], rtol=1e-4)
    assert not out[~inside].any()


@settings(max_examples=10)
@given(st.floats(2, 8), st.floats(0.8, 6), st.integers(0, 99))
def test_smooth_noise_has_unit_variance_on_any_grid(size_mm, spacing_mm, seed):
    noise = smooth_noise(
        Grid.centred((60, 60, 40), (1.5, 1.5, spacing_mm)), size_mm, np.random.default_rng(seed)
    )
    assert noise.std() == pytest.approx(1, abs=0.2) and abs(noise.mean()) < 0.3


def test_a_label_map_becomes_a_head_with_its_sides_and_scalp(shared_data):
    ids, grid = read_labels(shared_data / "head-labels" / "head01.nii.gz")
    ids, grid = ids[::2, ::2, ::2], grid.cropped(np.s_[::2, ::2, ::2])
    scan, labels, outer = head_from_label_map(ids, grid)
    right_mm, left_mm = (scan.grid.to_world(np.argwhere(labels == one)).mean(axis=0) for one in (51, 52))
    assert right_mm[0] > left_mm[0] + 10
    with_plexus_mm3 = 8 * np.isin(ids, (4, 136)).sum()
    assert (labels == 52).sum() * scan.grid.voxel_volume_mm3 == pytest.approx(with_plexus_mm3, rel=0.05)
    assert not np.isin(labels[resample_labels(ids, grid, scan.grid) == 506], (0, 1)).any()  # the eyes
    assert outer[:2, labels > 2].mean() < 0.01 < outer[1].mean()
    with pytest.raises(ValueError, match="FreeSurfer"):
        head_from_label_map(labels, scan.grid)


def test_hydrocephalus_fills_the_ventricles_and_keeps_the_deep_nuclei_their_size(head):
    swollen = RandHydrocephalusd("image", prob=1, volume_ml=(250, 250)).set_random_state(0)(head)
    assert volume_ml(swollen, VENTRICLE_IDS) == pytest.approx(250, rel=0.1)
    for ids in ((36, 37), (47, 48), (59, 60)):
        assert volume_ml(swollen, ids) == pytest.approx(volume_ml(head, ids), rel=0.2)


def test_extensive_disease_is_large_and_no_infarct(healthy):
    before = paint(healthy, "flair")
    disease = RandWhiteMatterLesionsd("image", 1, confluent=1, extensive=1).set_random_state(0)
    full, voxel_mm3 = before["contrast"]["white matter lesion"] - 1, grid_of(before["image"]).voxel_volume_mm3
    afters = [disease(before) for _ in range(6)]
    sizes = [float((after["image"] - before["image"] > full / 2).sum()) for after in afters]
    assert 150 < max(sizes) * voxel_mm3 / 1000 < 300
    assert not any(as_labels(after["lesions"]).any() for after in afters)


def test_the_brain_shrinks_in_an_untouched_skull_and_fluid_is_labelled_where_it_is_painted(head):
    labels = as_labels(head["labels"])
    labels = np.maximum(labels, ndimage.binary_closing(labels > 0))
    whole = {**head, "labels": as_volume(labels, grid_of(head["labels"])), "to_atlas": np.eye(4)}
    cut = RandCranialSlabsd(planes=["axial"], spacing_mm=(5, 5), thickness=(0.4, 0.4), pixel_mm=2, scaling=0)
    whole, cut = SplitTissuesd()(whole), cut.set_random_state(0)
    items = [cut(whole) for _ in range(6)]
    inside_ml, brain_ml = ([volume_ml(item, range(first, 256)) for item in items] for first in (1, 2))
    assert max(inside_ml) < 1.01 * min(inside_ml) and max(brain_ml) > 1.06 * min(brain_ml)
    shrunk = paint(items[np.argmin(brain_ml)], "t2")
    image, labels = as_scan(shrunk["image"]).data, as_labels(shrunk["labels"])
    between = (shrunk["contrast"]["fluid"] + shrunk["contrast"]["grey"]) / 2
    assert np.mean(image[np.isin(labels, CORTEX_IDS)] < between) > 0.93
    assert np.mean(image[core(shrunk, [1])] > between) > 0.8


def test_a_real_brain_shrinks_and_its_skull_stays():
    grid = Grid.centred((60, 60, 60), 3.0)
    radius_mm = np.linalg.norm(grid.points_mm(), axis=-1)
    blurred = ndimage.gaussian_filter(np.float32(radius_mm < 70), 2.5 / 3)
    mappings = [real_shrinking(blurred, grid, np.random.default_rng(seed)) for seed in range(6)]
    sources_mm = [np.linalg.norm(mapping(grid.points_mm()), axis=-1) for mapping in mappings]
    assert 0.85 < min((source_mm < 70).sum() for source_mm in sources_mm) / (radius_mm < 70).sum() < 0.96
    assert max(np.abs(source_mm - radius_mm)[radius_mm > 75].max() for source_mm in sources_mm) < 0.01
