import base64
import io
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from clinmorph.atlas import Target
from clinmorph.geometry import Grid, Mapping, Scan
from clinmorph.geometry.grid import homogeneous
from clinmorph.pictures.drawing import FOLDED_COLOUR, REGION_COLOURS
from clinmorph.pictures.mosaic import telling_views
from clinmorph.pictures.views import acquired_views
from clinmorph.results.report import thumbnail, write_report
from tests.evaluation_phantom import ORIGIN_MM, make_atlas, make_scan, registration_of

FIRST = "figure:not(.further)"


def page_of(registration, folder):
    write_report(registration, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def layers(page, name):
    found = re.findall(rf'class="layer {name}" src="data:image/\w+;base64,([^"]+)"', page)
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(text))).convert("RGBA")) for text in found]


@pytest.mark.parametrize(
    ("order", "sign"), [((0, 1, 2), 1), ((0, 1, 2), -1), ((2, 0, 1), 1), ((1, 2, 0), -1)]
)
@pytest.mark.parametrize(("plane", "spacing_mm"), [("axial", (2, 2, 5)), ("coronal", (2, 5, 2))])
def test_the_right_ventricle_is_beside_the_mark_r(tmp_path, order, sign, plane, spacing_mm):
    spacing_mm = np.take(spacing_mm, order)
    scan, _ = make_scan(Grid.centred(100 // spacing_mm, spacing_mm, ORIGIN_MM, sign * np.eye(3)[:, order]))
    page = page_of(registration_of(scan, make_atlas()), tmp_path)
    assert re.search(rf"<b>R</b><b>L</b><b>[AS]</b><figcaption>{plane} \d+ of 20", page)
    slices = np.stack(layers(page, "filled"))
    columns = np.nonzero((slices[..., :3] == REGION_COLOURS["ventricles"]).all(axis=-1))[2]
    assert columns.mean() < 0.42 * slices.shape[2]


def test_views_lie_on_acquired_slices(oblique_grid, rng):
    data = rng.random(oblique_grid.shape)
    for view in acquired_views(Scan(data, oblique_grid), 8, 20):
        heights = oblique_grid.to_voxel(view.grid.points_mm())[..., 2]
        assert np.abs(heights - round(heights.mean())).max() < 1e-6
    grid = Grid.centred((30, 30, 30), 1)
    interpolated = Scan(rng.random(grid.shape), grid, weights=np.indices(grid.shape)[0] % 7 == 0)
    captions = [view.caption for view in acquired_views(interpolated, 8, 20)]
    assert captions == [f"sagittal {number} of 30" for number in (1, 8, 15, 22, 29)]


@pytest.mark.parametrize("place", [1, 9, 10, 11, 12])
def test_the_first_slices_pass_through_the_hippocampus(place, rng):
    grid = Grid.centred((20, 20, 40), (1, 1, 3))
    labels = np.full(grid.shape, 44, np.uint8)
    labels[5:8, 5:8, place] = 47
    captions = [view.caption for view in telling_views(Scan(rng.random(grid.shape), grid), 20, labels, True)]
    assert len(set(captions)) == 8 and f"axial {place + 1} of 40" in captions


def test_jacobian_colours(tmp_path):
    plain = registration_of(make_scan()[0], make_atlas())
    for scale, is_right in (
        (0.6, lambda colour: colour[0] > colour[2] + 50),  # the scan is the larger: red
        (1.6, lambda colour: colour[2] > colour[0] + 50),
        (-1, lambda colour: tuple(colour[:3]) == FOLDED_COLOUR),
    ):
        mapping = plain.start.then(Mapping.from_affine(homogeneous(np.diag([scale, 1, 1]), 0)))
        layer = layers(page_of(replace(plain, mapping=mapping), tmp_path), "jacobian")[0].astype(int)
        assert is_right(layer[len(layer) // 2, layer.shape[1] // 2])


def test_a_scan_that_misses_the_atlas_still_gets_a_page(tmp_path):
    lost = registration_of(make_scan()[0], make_atlas(), np.eye(4), "failed", ("No <b>fit</b>.",))
    page = page_of(lost, tmp_path)
    assert "Do not use this result" in page and "No &lt;b&gt;fit" in page
    assert Image.open(io.BytesIO(thumbnail(lost, 90))).height == 90


@pytest.mark.parametrize("labelled", [False, True])
def test_2d(tmp_path, rng, labelled):
    scan = Scan(rng.random((40, 30)), Grid.centred((40, 30), 0.5))
    target = Target(scan, np.full((40, 30), 2**40) if labelled else None)
    registration = registration_of(scan, target, np.eye(3))
    page = page_of(registration, tmp_path)
    assert len(layers(page, "warped")) == 1 and "<b>R</b>" not in page
    assert ("<td>300.0" in page) == ('id="outlines"' in page) == labelled
    assert Image.open(io.BytesIO(thumbnail(registration))).height == 160


def test_no_slow_library_is_imported():
    code = "import sys, clinmorph.results.report; print({'matplotlib', 'torch'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.skipif(not shutil.which("chromedriver"), reason="needs Chromium and its driver")
def test_in_a_browser(tmp_path):
    from selenium import webdriver

    page_of(registration_of(make_scan()[0], make_atlas()), tmp_path)
    options = webdriver.ChromeOptions()
    for argument in (
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--window-size=500,800",
    ):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.get((tmp_path / "report.html").as_uri())
        outlines, warped = (
            browser.find_element("css selector", name) for name in (f"{FIRST} .outlines", f"{FIRST} .warped")
        )
        assert outlines.is_displayed() and not warped.is_displayed()
        browser.find_element("css selector", "label[for=warped]").click()
        assert warped.is_displayed() and not outlines.is_displayed()
        figures = browser.find_elements("css selector", "#alignment figure")
        assert sum(figure.is_displayed() for figure in figures) == 8
        browser.find_element("css selector", "label[for=every]").click()
        assert [figure.text.split("\n")[-1] for figure in figures] == [
            f"axial {n} of 17" for n in range(1, 18)
        ]
        assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
        assert browser.get_log("browser") == []
