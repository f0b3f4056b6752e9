"""`clinmorph atlas build`, and what a registration to its atlas gives."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import clinmorph
from clinmorph import InputError, RegistrationError
from clinmorph.atlas import load_atlas
from clinmorph.atlas.labels import TISSUES, tissue_classes
from clinmorph.atlas.model import LINK_FILE, save_atlas
from clinmorph.atlas.spaces import SPACES
from clinmorph.atlas_building import build, unlabelled
from clinmorph.atlas_building.averaging import MeanImage
from clinmorph.atlas_building.labelled import labelled_atlas
from clinmorph.evaluation.overlap import dice
from clinmorph.geometry import Grid, Mapping, Scan, resample, resample_labels
from clinmorph.io import write_image
from clinmorph.io.cohorts import Case
from clinmorph.plan import make_plan
from clinmorph.runtime.input_warnings import InputWarning
from tests.atlas.bent import wave, write_bent_atlas

THICK = Grid.centred((96, 112, 28), (2, 2, 6), (0, -18, 8))


def apart_mm(first, second):
    atlas = load_atlas()
    brain_mm = atlas.grid.to_world(np.argwhere(atlas.brain)[::50])
    return np.linalg.norm(first(brain_mm) - second(brain_mm), axis=1).mean()


def write_head(path, bend, grid=THICK, gain=1):
    write_image(path, gain * resample(load_atlas().image.data, load_atlas().grid, grid, bend), grid)
    return path


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    return write_bent_atlas(tmp_path_factory.mktemp("own") / "atlas")


@pytest.mark.slow
def test_unlabelled_scans_give_their_mean_shape_with_labels_that_fit_it(tmp_path, run_cli):
    scans = [write_head(tmp_path / f"Roe{mm}.nii", wave(mm), gain=gain) for mm, gain in ((1, 1), (5, 30))]
    assert run_cli("atlas", "build", tmp_path, "-o", tmp_path / "atlas")[0] == 0
    built, shipped = load_atlas(tmp_path / "atlas"), load_atlas()
    assert "Roe" not in (tmp_path / "atlas/atlas.json").read_text()

    # An affine takes up part of a wave, so shapes are compared after the best one.
    brain_mm = built.grid.to_world(np.argwhere(built.brain)[::50])
    terms = np.column_stack([brain_mm, np.ones(len(brain_mm))])
    left_mm = [
        np.linalg.lstsq(terms, built.link(brain_mm) - wave(mm)(brain_mm))[1].sum() for mm in (3, 0, 1, 5)
    ]
    assert left_mm[0] < 0.5 * min(left_mm[1:])
    expected = resample(shipped.image.data, shipped.grid, built.grid, built.link)
    assert np.corrcoef(built.image.data[built.brain], expected[built.brain])[0, 1] > 0.9
    result = clinmorph.register(scans[1], atlas=built)
    truth = tissue_classes(shipped.labels_on(THICK, wave(5)))
    ventricle = TISSUES.index("lateral ventricle")
    assert (
        result.quality.status == "ok"
        and dice(tissue_classes(result.labels) == ventricle, truth == ventricle) > 0.85
    )


def test_labelled_copies_bent_both_ways_recover_the_original(tmp_path):
    original = load_atlas()
    grid, rows = original.grid.with_spacing(3.0), ["id,image,labels,split"]
    for number, (mm, split) in enumerate([(3, "train"), (-3, "train"), (0, "val")]):
        write_head(tmp_path / f"{number}.nii", wave(mm), grid)
        labels = resample_labels(original.labels, original.grid, grid, wave(mm))
        write_image(tmp_path / f"{number}_l.nii", labels, grid)
        rows.append(f"{number},{number}.nii,{number}_l.nii,{split}")
    (tmp_path / "cohort.csv").write_text("\n".join(rows))
    cases = build.training_cases(tmp_path / "cohort.csv")
    assert [case.id for case in cases] == ["0", "1"]

    template = Scan(original.image.data * original.brain, original.grid)
    save_atlas(labelled_atlas(cases, template, grid, rounds=((2, 0), (2, 2))), tmp_path / "atlas", {})
    built = load_atlas(tmp_path / "atlas")
    ours, expected = (
        tissue_classes(one) for one in (built.labels, original.labels_on(grid, Mapping.identity()))
    )
    for name in ("white matter", "thalamus", "lateral ventricle"):
        assert dice(ours == TISSUES.index(name), expected == TISSUES.index(name)) > 0.75, name
    assert apart_mm(built.link, Mapping.identity()) < 1.5


def test_brain_that_no_scan_shows_is_painted_and_bright_fluid_is_not_clipped():
    grid, classes = (
        Grid.centred((24, 8, 24), 3.0),
        np.repeat([2, 3], 12)[:, None, None] * np.ones((8, 24), int),
    )
    mean, lower = MeanImage(grid), np.s_[:, :, :12]
    mean.add(Scan(np.where(classes == 2, 160, 640)[lower], grid.cropped(lower)), Mapping.identity())
    image = mean.finished(255 * np.eye(len(TISSUES), dtype=np.uint8)[classes]).data
    assert image[18, 4, 6] / image[6, 4, 6] == pytest.approx(4, rel=0.03)
    np.testing.assert_allclose(image[:, 4, 18], image[:, 4, 6], atol=1)


def test_stray_scans_are_left_out_and_mixed_contrasts_refused(tmp_path, monkeypatch):
    def registered(case, plan):
        if case.id == "bad":
            raise RegistrationError("It is no brain.")
        return unlabelled.Member(case, case.id, None, None)

    monkeypatch.setattr(unlabelled, "_registered", registered)
    head = write_head(tmp_path / "head.nii", None)
    with pytest.warns(InputWarning) as notes:
        members = unlabelled.registered_members([Case(n, head) for n in ("T2w", "FLAIR", "bad", "FLAIR")])
    assert [one.contrast for one in members] == ["FLAIR"] * 2
    assert "no brain" in str(notes[0].message) and "T2w, not FLAIR" in str(notes[1].message)
    with pytest.raises(InputError, match="2 T1w, 2 FLAIR"):
        unlabelled.registered_members([Case(name, head) for name in ("T1w", "FLAIR") * 2])


def test_a_bad_scan_stops_the_build_before_any_registration(tmp_path, run_cli, monkeypatch):
    monkeypatch.delattr(unlabelled, "_registered")
    write_head(tmp_path / "a.nii", None)
    (tmp_path / "b.nii").write_bytes((tmp_path / "a.nii").read_bytes()[:5000])
    status, _, error = run_cli("atlas", "build", tmp_path, "-o", tmp_path / "atlas")
    assert (status, "b.nii" in error, (tmp_path / "atlas").exists()) == (2, True, False)


def test_an_unoriented_template_takes_an_orientation_and_is_moved_into_place(tmp_path, run_cli, monkeypatch):
    def keep(cases, template, grid, progress):
        seen.append((cases[0].choices, resample(template.data, template.grid, coarse)))
        return shipped

    shipped, seen = load_atlas(), []
    coarse = shipped.grid.with_spacing(3.0)
    brain = resample(shipped.image.data * shipped.brain, shipped.grid, coarse)
    bare = nib.Nifti1Image(brain[:, ::-1], None)
    bare.header.set_zooms(coarse.spacing_mm)
    nib.save(bare, tmp_path / "bare.nii")
    (tmp_path / "cohort.csv").write_text("id,image,labels\na,a.nii,a_labels.nii\nb,b.nii,b_labels.nii\n")
    monkeypatch.setattr(build, "labelled_atlas", keep)
    words = "build", tmp_path / "cohort.csv", "-o", tmp_path / "atlas", "--template", tmp_path / "bare.nii"
    status, _, error = run_cli("atlas", *words)
    assert status == 2 and "give --orientation" in error
    status, _, error = run_cli("atlas", *words, "--orientation", "rps")
    assert status == 0 and "moved there" in error and seen[0][0] == {"orientation": "RPS"}
    assert np.corrcoef(seen[0][1].ravel(), brain.ravel())[0, 1] > 0.99


def test_a_network_reaches_the_same_space_and_regions_through_the_link(own, tmp_path):
    scan, space = write_head(tmp_path / "scan.nii", wave(-2)), SPACES[1]
    direct, linked = (
        clinmorph.register(scan, method="sparsevm", parcellation=["lobes", "arterial"], atlas=atlas)
        for atlas in (None, shutil.copytree(own, tmp_path / "atlas"))
    )
    assert apart_mm(linked.mapping, direct.mapping) > 3
    assert apart_mm(linked.mapping_to(space), direct.mapping_to(space)) < 0.1
    for name, labels in direct.parcellations.items():
        assert np.mean(linked.parcellations[name][labels > 0] == labels[labels > 0]) > 0.98

    linked.save(tmp_path / "out")
    shutil.rmtree(tmp_path / "atlas")
    stored = clinmorph.load(tmp_path / "out").mapping_to(space)
    assert apart_mm(stored, direct.mapping_to(space)) < 0.2
    assert apart_mm(stored.inverse(), direct.mapping_to(space).inverse()) < 0.2


def test_an_atlas_of_format_1_opens_without_a_link_and_a_later_or_broken_one_is_refused(own, tmp_path):
    folder = shutil.copytree(own, tmp_path / "atlas")
    (folder / LINK_FILE).unlink()
    with pytest.raises(InputError, match=LINK_FILE):
        load_atlas(folder)
    manifest = {"format_version": 1, "label_names": {"4": "Third ventricle"}}
    (folder / "atlas.json").write_text(json.dumps(manifest))
    assert np.array_equal(make_plan(atlas=folder).target.labels, load_atlas(own).labels)
    with pytest.raises(InputError, match="Build the atlas again"):
        make_plan(atlas=folder, spaces=SPACES)
    (folder / "atlas.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(InputError, match="newer clinmorph"):
        load_atlas(folder)
