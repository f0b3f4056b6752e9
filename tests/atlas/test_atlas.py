import gzip
import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from clinmorph import InputError
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import TISSUES, merge_white_matter, tissue_classes
from clinmorph.atlas.model import SHIPPED_FOLDER, save_atlas
from clinmorph.atlas_building.build import build_atlas, training_cases
from clinmorph.evaluation.overlap import dice
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.io import write_image


def test_the_shipped_atlas_has_its_structures_where_mni152_has_them():
    atlas = load_atlas()
    for label, name, place_mm in (
        (47, "Right hippocampus", (27, -21, -14)),
        (58, "Left putamen", (-25, 1, 0)),
        (59, "Right thalamus", (11, -19, 6)),
    ):
        assert atlas.label_names[label] == name
        assert np.linalg.norm(atlas.grid.to_world(np.argwhere(atlas.labels == label)).mean(0) - place_mm) < 5
    assert set(np.unique(atlas.labels)) == {0, *atlas.label_names}
    assert not any(name.startswith("Label") for name in atlas.label_names.values())
    assert np.abs(atlas.tissues[::3, ::3, ::3].sum(-1, dtype=int) - 255).max() <= 8


def test_lobar_white_matter_takes_its_side():
    merged = merge_white_matter(np.array([81, 82, 94, 95, 95, 51]), np.array([0, 1, 1, 1, 0, 0], bool))
    assert merged.tolist() == [44, 45, 45, 44, 45, 51]


def test_an_atlas_of_bent_copies_recovers_the_original(tmp_path):
    original = load_atlas()
    grid, rows = original.grid.with_spacing(3.0), ["id,image,labels,split"]
    wave_mm = 3 * np.sin(grid.points_mm()[..., [1, 2, 0]] / 25)
    for number, (sign, split) in enumerate([(1, "train"), (-1, "train"), (0, "val")]):
        bend = Mapping.from_displacement(grid, sign * wave_mm)
        write_image(
            tmp_path / f"{number}.nii", resample(original.image.data, original.grid, grid, bend), grid
        )
        write_image(
            tmp_path / f"{number}_l.nii", resample_labels(original.labels, original.grid, grid, bend), grid
        )
        rows.append(f"{number},{number}.nii,{number}_l.nii,{split}")
    (tmp_path / "cohort.csv").write_text("\n".join(rows))
    cases = training_cases(tmp_path / "cohort.csv")
    assert [case.id for case in cases] == ["0", "1"]

    template = Scan(original.image.data * original.brain, original.grid)
    save_atlas(build_atlas(cases, template, rounds=((2, 0), (2, 2)), grid=grid), tmp_path / "atlas", {})
    built = tissue_classes(load_atlas(tmp_path / "atlas").labels)
    expected = tissue_classes(resample_labels(original.labels, original.grid, grid))
    for name in ("white matter", "thalamus", "lateral ventricle"):
        assert dice(built == TISSUES.index(name), expected == TISSUES.index(name)) > 0.75, name

    manifest = tmp_path / "atlas" / "atlas.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 99}))
    with pytest.raises(InputError, match="newer clinmorph"):
        load_atlas(tmp_path / "atlas")


def test_a_cohort_without_labels_is_refused(tmp_path, run_cli, rng):
    for name in "ab":
        write_image(tmp_path / f"{name}.nii", rng.random((4, 4, 4)), Grid.centred((4, 4, 4), 1.0))
    status, _, error = run_cli("atlas", "build", tmp_path, "-o", tmp_path / "atlas")
    assert (status, "no labels" in error, (tmp_path / "atlas").exists()) == (2, True, False)


def test_an_unoriented_template_gets_no_advice_of_a_missing_flag(tmp_path, run_cli, rng):
    nib.save(nib.Nifti1Image(rng.random((4, 4, 4)), None), tmp_path / "bare.nii")
    (tmp_path / "cohort.csv").write_text("id,image,labels\na,a.nii,a_labels.nii\nb,b.nii,b_labels.nii\n")
    words = "build", tmp_path / "cohort.csv", "-o", tmp_path / "atlas", "--template", tmp_path / "bare.nii"
    status, _, error = run_cli("atlas", *words)
    assert status == 2 and "whose header places it" in error and "--orientation" not in error


@pytest.mark.parametrize("damage", ["cut short", "a byte changed", "no image", "too few voxels"])
def test_damaged_probabilities_are_refused(tmp_path, damage):
    folder = shutil.copytree(SHIPPED_FOLDER, tmp_path / "atlas")
    path = folder / "probabilities.nii.gz"
    content = path.read_bytes()
    path.write_bytes(
        {
            "cut short": lambda: content[:-2000],
            "a byte changed": lambda: content[:-6] + bytes([content[-6] ^ 1]) + content[-5:],
            "no image": lambda: gzip.compress(b"text"),
            "too few voxels": lambda: gzip.compress(gzip.decompress(content)[:9000]),
        }[damage]()
    )
    with pytest.raises(InputError, match="not a whole atlas"):
        load_atlas(folder)


def test_the_probabilities_are_those_that_nibabel_reads():
    expected = np.asarray(nib.load(SHIPPED_FOLDER / "probabilities.nii.gz").dataobj)
    assert np.array_equal(load_atlas().tissues, expected)
