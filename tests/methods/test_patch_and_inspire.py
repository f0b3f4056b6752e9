"""Both methods, whole, on images whose deformation the test applied."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from clinmorph.atlas import Target
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.io import write_image
from clinmorph.methods.inspire.presets import PRESETS
from clinmorph.methods.options import Options
from clinmorph.methods.table import METHODS
from clinmorph.runtime import parallel

both_methods = pytest.mark.parametrize("method", ["patch", "inspire"])
PICTURE = Grid.centred((96, 112), 0.5, (30, -10), np.array([[0.8, 0.6], [0.6, -0.8]]))
TILT = Rotation.from_euler("xyz", [17, -25, 40], degrees=True).as_matrix()
VOLUME = Grid.centred((36, 40, 36), 1.5, (400, -120, 60), TILT * [-1, 1, 1])
SLICES = Grid.centred((38, 38, 13), (1.5, 1.5, 4.5), (400, -120, 60), TILT)


def texture(points_mm, target):
    """Blobs some ten voxels across, defined everywhere."""
    rng = np.random.default_rng(1)
    waves = rng.normal(0, 0.25 / target.spacing_mm[0], (target.ndim, 30))
    phases = (points_mm - target.centre_mm) @ waves + rng.uniform(0, 7, 30)
    return 100 + 80 * np.tanh(np.sin(phases).sum(axis=-1) / 4)


def true_mapping(points_mm, target):
    voxel_mm = target.spacing_mm[0]
    return points_mm + 2.2 * voxel_mm * np.sin(
        np.roll(points_mm - target.centre_mm, 1, -1) / voxel_mm / 9 + 1
    )


def make_images(target, grid=None):
    grid = grid or target
    scan = Scan(texture(true_mapping(grid.points_mm(), target), target), grid)
    return scan, Target(Scan(texture(target.points_mm(), target), target))


def solve(method, scan, atlas, start=None, **options):
    return METHODS[method].load()(
        scan, atlas, start or Mapping.identity(scan.grid.ndim), None, Options(**options)
    )


def inner_points(target):
    return target.cropped([slice(n // 5, -n // 5, 2) for n in target.shape]).points_mm()


def error_voxels(found_mm, wanted_mm, target):
    return np.linalg.norm(found_mm - wanted_mm, axis=-1).mean() / target.spacing_mm[0]


def miss_voxels(mapping, target):
    points = inner_points(target)
    return error_voxels(mapping(points), true_mapping(points, target), target)


@both_methods
@pytest.mark.parametrize(("target", "grid"), [(PICTURE, PICTURE), (VOLUME, SLICES)], ids=["2D", "thick"])
def test_a_known_deformation_is_recovered_with_its_inverse(method, target, grid):
    scan, atlas = make_images(target, grid)
    offset = np.eye(target.ndim + 1)
    offset[0, -1] = 250
    scan = Scan(scan.data, Grid(grid.shape, np.linalg.inv(offset) @ grid.affine))
    fractions = []
    mapping = solve(
        method, scan, atlas, Mapping.from_affine(offset), progress=lambda _, f: fractions.append(f)
    )

    assert miss_voxels(Mapping.identity(target.ndim), target) > 2
    assert miss_voxels(Mapping.from_affine(offset).inverse().then(mapping), target) < 0.5
    points = inner_points(target)
    assert error_voxels(mapping(mapping.inverse()(points)), points, target) < 0.2
    assert mapping.jacobian(scan.grid).min() > 0
    assert len(fractions) > 5 and fractions == sorted(fractions) and fractions[-1] == pytest.approx(1)


@both_methods
def test_the_target_may_be_thick_sliced_too(method):
    scan, _ = make_images(VOLUME, SLICES)
    between = Grid.centred((38, 38, 12), SLICES.spacing_mm, SLICES.centre_mm, TILT)
    atlas = Target(Scan(texture(between.points_mm(), VOLUME), between))
    assert miss_voxels(solve(method, scan, atlas), VOLUME) < 0.8


@pytest.mark.parametrize(
    ("method", "preset"), [("patch", "paper"), ("inspire", "brain"), ("inspire", "retina")]
)
def test_the_published_presets_register(method, preset):
    assert miss_voxels(solve(method, *make_images(PICTURE), preset=preset), PICTURE) < 1


def test_inspires_presets_hold_the_papers_tables():
    columns = {
        name: [(v.control_points, v.iterations, v.step) for v in p.levels] for name, p in PRESETS.items()
    }
    assert columns == {
        "retina": [(10, 3000, 20), (24, 2000, 12), (48, 1000, 8), (64, 250, 3), (80, 250, 3), (128, 250, 3)],
        "brain": [(9, 1000, 3), (14, 1000, 3), (24, 1000, 2), (48, 750, 1), (64, 300, 1), (80, 100, 1)],
    }
    assert set(METHODS["inspire"].presets) == set(PRESETS)


@both_methods
@pytest.mark.parametrize(
    "contrast",
    [lambda v: 1e-3 * v**2 - 500, lambda v: 200 - v, lambda v: abs(v - 70)],
    ids=["rising", "inverted", "folded"],
)
def test_another_contrast_and_shading_are_matched(method, contrast):
    scan, atlas = make_images(PICTURE)
    values = contrast(scan.data)
    shaded = (values - values.min()) * np.linspace(0.85, 1.15, PICTURE.shape[1]) + values.min()
    assert miss_voxels(solve(method, Scan(shaded, PICTURE), atlas), PICTURE) < 0.6


@pytest.mark.slow
@both_methods
def test_voxels_of_zero_weight_play_no_part(method):
    scan, atlas = make_images(PICTURE)
    weights = np.ones(PICTURE.shape)
    weights[40:56, 45:65] = 0
    spoilt = Scan(np.where(weights > 0, scan.data, 1e4), PICTURE, weights=weights)
    mappings = [solve(method, one, atlas) for one in (spoilt, replace(scan, weights=weights))]
    np.testing.assert_array_equal(*(mapping.displacement_mm(PICTURE) for mapping in mappings))
    assert miss_voxels(mappings[0], PICTURE) < 0.5


@pytest.mark.slow
@both_methods
def test_trusted_rows_outvote_the_many_that_disagree(method):
    scan, atlas = make_images(PICTURE)
    trusted = np.indices(PICTURE.shape)[0] % 12 < 4
    data = np.where(trusted, scan.data, atlas.image.data)
    misses = [
        miss_voxels(solve(method, Scan(data, PICTURE, weights=weights), atlas), PICTURE)
        for weights in (np.where(trusted, 1, 0.001), None)
    ]
    assert misses[0] < 0.6 * misses[1]


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("target", [PICTURE, VOLUME.cropped([slice(0, 20)] * 3)], ids=["2D", "3D"])
def test_the_result_is_bit_identical_on_one_thread_and_on_two(method, target, monkeypatch):
    fields = []
    for threads in (1, 2):
        monkeypatch.setattr(parallel, "_thread_count", threads)
        mapping = solve(method, *make_images(target), seed=5)
        fields.append([one.displacement_mm(target).tobytes() for one in (mapping, mapping.inverse())])
    assert fields[0] == fields[1]


def test_another_seed_draws_other_points():
    first, second = (solve("inspire", *make_images(PICTURE), seed=seed) for seed in (0, 1))
    points = inner_points(PICTURE)
    assert 0 < error_voxels(first(points), second(points), PICTURE) < 0.3


@both_methods
def test_an_image_registered_to_itself_stays_put(method):
    _, atlas = make_images(PICTURE)
    points = inner_points(PICTURE)
    assert error_voxels(solve(method, atlas.image, atlas)(points), points, PICTURE) < 0.1


@both_methods
def test_images_that_cannot_be_deformed_are_refused(method):
    scan, atlas = make_images(PICTURE)
    with pytest.raises(RegistrationError, match="do not overlap"):
        solve(method, scan, atlas, Mapping.from_affine([[1, 0, 900], [0, 1, 0], [0, 0, 1]]))
    with pytest.raises(InputError, match="too thin"):
        solve(method, *make_images(VOLUME.cropped([slice(None), slice(None), slice(0, 3)])))


@pytest.fixture
def files(tmp_path):
    """A textured disc and its deformed copy, as pictures of 1 mm pixels."""
    grid = Grid.centred((96, 112), 1.0)
    paths = {}
    for name, points in (("target", grid.points_mm()), ("scan", true_mapping(grid.points_mm(), grid))):
        image = texture(points, grid) * ndimage.gaussian_filter(1.0 * (np.hypot(*points.T).T < 42), 0.7)
        for key, array in ((name, image.astype(np.float32)), (f"{name}_labels", np.uint8(image > 120))):
            paths[key] = tmp_path / f"{key}.nii.gz"
            write_image(paths[key], array, grid)
    return paths


@both_methods
def test_the_command_carries_labels_across(method, files, run_cli, tmp_path):
    arguments = files["scan"], "--to", files["target"], "--labels", files["target_labels"], "--method", method
    status, _, errors = run_cli("register", *arguments, "-o", tmp_path / "out")
    assert status == 0, errors
    found, truth = (
        nib.load(path).get_fdata() > 0 for path in (tmp_path / "out/labels.nii.gz", files["scan_labels"])
    )
    assert (found & truth).sum() / (found | truth).sum() > 0.9


@both_methods
def test_an_unknown_preset_or_another_dimension_gets_one_message(method, files, run_cli, tmp_path):
    command = "register", files["scan"], "-o", tmp_path / "out", "--method", method
    for more, words in (
        (("--to", files["target"], "--preset", "liver"), next(iter(METHODS[method].presets))),
        ((), "is 2D"),
    ):
        status, _, errors = run_cli(*command, *more)
        assert status == 2 and words in errors and "Traceback" not in errors
    assert not (tmp_path / "out").exists()
