import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from clinmorph import InputError
from clinmorph.atlas import load_atlas
from clinmorph.atlas.parcellations import load_parcellation
from clinmorph.atlas.region_names import find_names, read_names
from clinmorph.geometry import Grid, resample_labels
from clinmorph.geometry.grid import homogeneous

FSL = "MNI152NLin6Asym"
FSL_2MM = Grid((91, 109, 91), homogeneous(np.diag([-2, 2, 2]), (90, -126, -72)))
NAMES = {1: "Left back", 2: "Right back", 3: "Left front 4", 4: "Right front 4"}


@pytest.fixture(scope="module")
def quarters():
    """The arterial atlas's brain on FSL's 2 mm grid, in four parts."""
    arterial, points = load_parcellation("arterial"), FSL_2MM.points_mm()
    brain = resample_labels(arterial.labels, arterial.grid, FSL_2MM) > 0
    return (brain * (1 + (points[..., 0] > 0) + 2 * (points[..., 1] > -20))).astype(np.uint8)


def save(path, data, affine=FSL_2MM.affine):
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


def rows(pattern, first=1):
    return "".join(pattern.format(index, name) + "\n" for index, name in enumerate(NAMES.values(), first))


def fsl_xml(kind, image, first):
    labels = rows('<label index="{}" x="1" y="2" z="3">{}</label>', first)
    header = f"<type>{kind}</type><images><summaryimagefile>{image}</summaryimagefile></images>"
    declaration = '<?xml version="1.0" encoding="ISO-8859-1"?>'
    return f"{declaration}<atlas><header>{header}</header><data>{labels}</data></atlas>"


def test_the_arterial_territories_lie_on_the_atlas():
    arterial, atlas = load_parcellation("arterial", "MNI152NLin2009cAsym"), load_atlas()
    labels = resample_labels(arterial.labels, arterial.grid, atlas.grid, arterial.space.from_atlas)
    assert arterial.space.name == FSL and list(arterial.names) == np.unique(labels)[1:].tolist()
    assert np.mean(labels[atlas.brain] > 0) > 0.9
    for atlas_id, name in ((52, "lateral ventricle left"), (57, "lateral lenticulostriate right")):
        assert arterial.names[np.bincount(labels[atlas.labels == atlas_id]).argmax()] == name


@pytest.mark.parametrize(
    ("image", "table", "text"),
    [
        ("tpl-x_res-02_dseg", "own/tpl-x_dseg.tsv", "index\tname\tcolor\n" + rows("{}\t{}\t#ff0000")),
        ("mine", "own/mine.csv", "Label,Name\n0,background\n" + rows("{},{}")),
        ("mine", "own/mine.tsv", "index\tlabel\n" + rows("{}\t{}")),
        ("mine", "own/mine.csv", rows("{},{}")),
        ("mine", "own/mine.nii.txt", rows('  {}  255 0 0  1 1 1  "{}"')),
        (
            "Schaefer_order_FSLMNI152_2mm",
            "own/Schaefer_order.txt",
            "# ids\n" + rows("{}\t{}\t120\t18\t131\t0"),
        ),
        ("JHU-labels-2mm", "JHU.xml", fsl_xml("Label", "/own/JHU-labels-2mm", first=1)),
        ("HO-maxprob-thr0-2mm", "HO.xml", fsl_xml("Probabilistic", "/own/HO-maxprob-thr25-2mm", first=0)),
        ("tracts", "own/tracts.xml", fsl_xml("Probabalistic", "/JHU/renamed", first=0)),
    ],
    ids=range(9),
)
def test_names_come_from_the_table_beside_the_image(tmp_path, quarters, image, table, text):
    path = save(tmp_path / f"own/{image}.nii", quarters)
    (tmp_path / table).write_text(text)
    (tmp_path / "own/unrelated.tsv").write_text("index\tname\n1\twrong\n")
    parcellation = load_parcellation(path, FSL)
    assert (parcellation.name, parcellation.names, parcellation.warnings) == (image, NAMES, ())


@given(
    st.dictionaries(st.integers(0, 20000), st.from_regex(r"[A-Za-zé][\w\-]{0,9}", fullmatch=True), min_size=1)
)
def test_any_colour_table_is_read(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "colours.txt"
    path.write_text(
        "".join(f"{label}  {name}  0 118 14 0\n" for label, name in names.items()), encoding="utf-8"
    )
    assert read_names(path) == names


def test_without_a_table_regions_are_numbered_with_a_warning(tmp_path, quarters):
    parcellation = load_parcellation(save(tmp_path / "mine.nii", quarters), FSL)
    assert parcellation.names[4] == "region 4" and "mine.tsv" in parcellation.warnings[0]


def test_two_tables_that_fit_equally_are_refused(tmp_path):
    for name in ("a_b.tsv", "a_c.tsv"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="could both name"):
        find_names(tmp_path / "a_b_c.nii")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows("{} {}", first=0), "does not name 1 of the 4 labels"),
        (rows("{} {}") + "1 Again\n", "calls label 1 both"),
        ("Left back\n", "line 1"),
        ("1 Right a\n2 Left a\n3 Right b\n4 Left b\n", "4 of 4 regions on the other side"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, quarters, text, message):
    (tmp_path / "mine.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        load_parcellation(save(tmp_path / "mine.nii", quarters), FSL)


def test_probability_maps_are_refused(tmp_path, quarters):
    share = ndimage.gaussian_filter((quarters == 1).astype(np.float32), 3)
    for data in (share, np.rint(100 * share).astype(np.uint8), np.stack([quarters] * 2, axis=-1)):
        with pytest.raises(InputError, match=r"mine\.nii looks like a probability map"):
            load_parcellation(save(tmp_path / "mine.nii", data), FSL)


@pytest.mark.parametrize(
    ("matrix", "space", "message"),
    [
        (np.eye(4), "MNI152NLin2009cAsym", f"on the grid of {FSL}"),
        (homogeneous(np.eye(3), (0, 18, -18)), FSL, "outside that template's brain"),
        (np.diag([0.92, 0.92, 0.85, 1]), FSL, "mm short"),
        (homogeneous(Rotation.from_euler("x", 3, degrees=True).as_matrix(), 0), FSL, "tilted"),
        (np.eye(4), None, "needs the name of its space"),
    ],
)
def test_an_image_in_another_space_is_refused(tmp_path, quarters, matrix, space, message):
    with pytest.raises(InputError, match=message):
        load_parcellation(save(tmp_path / "mine.nii", quarters, matrix @ FSL_2MM.affine), space)
