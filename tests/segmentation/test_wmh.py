"""White-matter hyperintensities, against those that the tests put there."""

import csv
import json
from dataclasses import replace

import monai.bundle
import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

import clinmorph
from clinmorph.atlas import load_atlas
from clinmorph.evaluation.lesions import lesion_scores
from clinmorph.geometry import Mapping, Scan, resample
from clinmorph.networks.wmh import WmhNet
from clinmorph.segmentation import segment_tissues
from clinmorph.segmentation.contrast import contrast_name
from clinmorph.segmentation.flair_slices import healthy_level
from clinmorph.zoo import Model, find_bundle
from lightning_modules.models.wmh import WmhModule

# Centre and radius in millimetres, largest first, with each one's zone and lobe.
LESIONS = [
    ((-20, 28, 10), 7, "periventricular", "frontal"),
    ((27, -40, 34), 6, "deep", "parietal"),
    ((18, -46, -38), 4.5, "infratentorial", "cerebellum"),
]


def nifti(scan, data=None):
    return nib.Nifti1Image(scan.data if data is None else data.astype(np.uint8), scan.grid.affine)


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


@pytest.fixture(scope="module")
def sick(head_of):
    return head_of("FLAIR", [lesion[:2] for lesion in LESIONS])


@pytest.fixture(scope="module")
def out(sick, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wmh") / "out"
    clinmorph.register(sick[0], parcellation="lobes", space="MNI152NLin6Asym").save(folder)
    return folder


def test_a_flair_gets_its_lesions_without_being_asked(sick, out):
    mask, probability = voxels(out / "wmh.nii.gz") > 0, voxels(out / "wmh_probability.nii.gz")
    assert 2 * (mask & sick[1]).sum() / (mask.sum() + sick[1].sum()) > 0.7
    assert np.array_equal(mask, probability >= 0.5) and 0 <= probability.min() < probability.max() <= 1
    in_mni = nib.load(out / "wmh_in_MNI152NLin6Asym.nii.gz")
    assert in_mni.dataobj[tuple(np.rint(np.linalg.inv(in_mni.affine) @ [*LESIONS[0][0], 1]).astype(int)[:3])]


def test_each_lesion_has_its_place_zone_and_lobe(out):
    rows = rows_of(out / "wmh.csv")
    assert list(rows[0]) == ["id", "volume_ml", "zone", "lobe", "x", "y", "z"]
    for centre_mm, _, zone, lobe in LESIONS:
        (row,) = (row for row in rows if np.linalg.norm(np.float32([row[a] for a in "xyz"]) - centre_mm) < 3)
        assert (row["zone"], row["lobe"]) == (zone, lobe)


def test_the_tables_add_up_to_the_mask(out):
    total_ml = 0.006 * np.count_nonzero(voxels(out / "wmh.nii.gz"))
    summary, regions = json.loads((out / "result.json").read_text())["wmh"], rows_of(out / "regions.csv")
    for parts in (
        [row["volume_ml"] for row in rows_of(out / "wmh.csv")],
        [row["wmh_ml"] for row in regions],
        summary["zones_ml"].values(),
        [summary["volume_ml"]],
    ):
        assert sum(map(float, parts)) == pytest.approx(total_ml, abs=0.01)
    assert max(regions, key=lambda row: float(row["wmh_ml"]))["name"] == "Left frontal white matter"
    assert 'class="layer wmh"' in (out / "report.html").read_text(encoding="utf-8")


def test_confluent_disease_is_neither_a_t1_nor_a_tumour(head_of):
    atlas, (scan, _) = load_atlas(), head_of("FLAIR")
    white = resample(np.isin(atlas.labels, (44, 45)), atlas.grid, scan.grid)
    truth = (ndimage.gaussian_filter(white, (3, 3, 0.5)) > 0.95) & (scan.grid.points_mm()[..., 2] > 0)
    result = clinmorph.register(
        replace(scan, data=scan.data + 0.6 * ndimage.gaussian_filter(1.0 * truth, (1, 1, 0)))
    )
    assert 100 < 0.006 * truth.sum() < 220 and result.wmh_ml == pytest.approx(0.006 * truth.sum(), rel=0.4)


def test_a_healthy_head_has_under_a_millilitre(head_of):
    assert clinmorph.register(head_of("FLAIR")[0]).wmh_ml < 1


def test_a_t1_takes_them_from_its_flair_but_none_in_a_given_mask(sick, head_of):
    (flair, truth), (t1, given) = sick, (head_of("T1w")[0], head_of("T1w", [(LESIONS[0][0], 10)])[1])
    result = clinmorph.register(t1, method="affine", with_=nifti(flair), lesions=nifti(t1, given))
    assert result.contrasts == {"scan": "T1w", "with1": "FLAIR"}
    assert not result.wmh[given].any() and result.wmh[truth & ~given].mean() > 0.5


@pytest.mark.parametrize(("contrast", "name", "expected"), [("T2w", "a", "T2w"), ("FLAIR", "a_dwi", "dwi")])
def test_without_a_flair_the_result_says_why_there_are_none(head_of, tmp_path, contrast, name, expected):
    nib.save(nifti(head_of(contrast)[0]), tmp_path / f"{name}.nii")
    result = clinmorph.register(tmp_path / f"{name}.nii", method="affine")
    assert result.contrasts["scan"] == expected and result.wmh is None
    assert "FLAIR" in result.not_measured["wmh_ml"]


@pytest.mark.parametrize("contrast", ["FLAIR", "T1w", "T2w"])
def test_the_contrast_is_told_where_no_ventricle_is_in_view(head_of, contrast):
    scan, above = head_of(contrast)[0], np.s_[:, :, 17:]
    found = segment_tissues(Model.load("tissue"), scan, load_atlas(), Mapping.identity())
    assert contrast_name(Scan(scan.data[above], scan.grid.cropped(above)), found) == contrast


@pytest.mark.slow
def test_a_cohort_tables_and_maps_them_and_evaluate_scores_them(sick, head_of, run_cli, tmp_path):
    flair, truth = sick
    moved = replace(flair, data=flair.data[::-1])
    for name, image in {"a": nifti(flair), "a_wmh": nifti(flair, truth), "b": nifti(moved)}.items():
        nib.save(image, tmp_path / f"{name}.nii")
    (tmp_path / "cohort.csv").write_text("id,image,wmh\na,a.nii,a_wmh.nii\nb,b.nii,\n")
    assert run_cli("register", tmp_path / "cohort.csv", "-o", tmp_path / "out", "--method", "affine")[0] == 0
    first, _ = rows_of(tmp_path / "out/summary.csv")
    assert first["contrast"] == "FLAIR" and float(first["wmh_ml"]) == pytest.approx(
        0.006 * truth.sum(), rel=0.5
    )
    assert voxels(tmp_path / "out/wmh_frequency_in_atlas.nii.gz").max() == 0.5
    assert (
        run_cli("evaluate", tmp_path / "out", "--truth", tmp_path / "cohort.csv", "-o", tmp_path / "e")[0]
        == 0
    )
    found = voxels(tmp_path / "out/a/wmh.nii.gz") > 0
    dice = 2 * (found & truth).sum() / (found.sum() + truth.sum())
    assert float(rows_of(tmp_path / "e/metrics.csv")[0]["wmh_dice"]) == pytest.approx(dice, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:parsing config_file")
def test_monai_finds_the_same_lesions(sick, out, tmp_path):
    nib.save(nifti(sick[0]), tmp_path / "a.nii")
    bundle = find_bundle("wmh")
    paths = {"bundle_root": bundle, "dataset_dir": tmp_path, "output_dir": tmp_path / "out"}
    monai.bundle.run(
        config_file=str(bundle / "configs/inference.json"), **{k: str(v) for k, v in paths.items()}
    )
    ours, theirs = (voxels(folder / "wmh.nii.gz") > 0 for folder in (out, tmp_path / "out/a"))
    assert np.count_nonzero(ours != theirs) < 0.02 * ours.sum()


def test_lesion_wise_scores_count_lesions_and_not_voxels():
    truth, found = (
        np.array([int(c) for c in text], bool)[:, None, None] for text in ("1110110100", "0100000101")
    )
    assert lesion_scores(found, truth) == pytest.approx(
        {"wmh_dice": 4 / 9, "wmh_f1": 2 / 3, "wmh_volume_error": -0.5}
    )


@pytest.mark.parametrize("diseased", [0.0, 0.5])
def test_heavy_disease_does_not_raise_the_healthy_level(rng, diseased):
    x, y, z = np.meshgrid(*[np.linspace(-1, 1, 40)] * 3, indexing="ij")
    shading, radii = np.exp(0.15 * x - 0.1 * y * y), np.sqrt(x * x + y * y + z * z)
    is_white = radii < 0.8
    is_lesion = radii < 0.8 * np.cbrt(diseased)
    data = np.float32(shading * np.where(is_lesion, 1.4, 1) * rng.normal(1, 0.03, x.shape))
    assert np.abs(healthy_level(data, is_white) / shading - 1)[is_white].max() < 0.04


def test_a_real_glioblastoma_is_not_counted(shared_data):
    result = clinmorph.register(shared_data / "tumour/upenn03_FLAIR.nii.gz")
    assert result.wmh[voxels(shared_data / "tumour/upenn03_lesions.nii.gz") > 0].mean() < 0.05


@pytest.mark.parametrize(("painted", "is_marked"), [(False, False), (True, True)])
def test_training_on_real_masks_does_not_pay_for_marking_what_raters_mostly_spare(painted, is_marked):
    """Raters mark every voxel of one half of a crop, and 45% of the other half's."""
    module = WmhModule(WmhNet(), false_cost=2.0)
    truth = torch.cat([torch.ones(1000), torch.arange(1000) % 20 < 9]).view(1, 1, 40, 50)

    def loss(doubtful):
        log_odds = torch.cat([torch.full((1000,), 20.0), torch.full((1000,), doubtful)]).view(truth.shape)
        module._log_odds = lambda batch: log_odds
        return module.losses({"wmh": truth, "painted": torch.tensor([painted])})["dice"]

    assert (loss(20.0) < loss(-20.0)) == is_marked
