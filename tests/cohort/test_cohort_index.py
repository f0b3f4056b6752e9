"""A cohort's index.html, in a real browser."""

import shutil
from dataclasses import replace

import pytest
from PIL import Image

from clinmorph.cohort.index import write_index
from clinmorph.cohort.outcome import Outcome
from clinmorph.cohort.review import Review, Row
from clinmorph.io.cohorts import Case
from clinmorph.results.report import write_report
from tests.evaluation_phantom import make_atlas, make_scan, registration_of

COUNT = 500
ENTER, LEFT, RIGHT = "\ue007", "\ue012", "\ue014"
ODD_IDS = ["<b>", "=1+1", '"><script>document.title="run"</script>', "a #1?%41/é", "javascript:x"]


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, driver = (
        shutil.which("chromium") or shutil.which("chromium-browser"),
        shutil.which("chromedriver"),
    )
    if not chromium or not driver:
        pytest.skip("needs Chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in ("--headless=new", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1280,900"):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cohort")


@pytest.fixture(scope="module")
def outcomes(folder):
    """The scan s0100 has a huge brain."""
    outcomes = {
        f"s{n:04}": Outcome(
            "ok", fit=0.9 - n / 10_000, volumes_ml={"brain_ml": 2400 if n == 100 else 1000 + n}
        )
        for n in range(COUNT - len(ODD_IDS) - 1)
    }
    for place, name in enumerate(ODD_IDS):
        outcomes[name] = Outcome("check", ("It <i>folds</i>.",), fit=0.95 + place / 100)
    Image.new("L", (390, 160), 90).save(folder / "picture.jpg")
    for place, name in enumerate(outcomes):
        outcomes[name] = replace(outcomes[name], has_result=True, code=f"r{place}")
        (own := folder / Case(name, folder).folder_name).mkdir()
        for picture in ("thumbnail.jpg", "overview.jpg"):
            (own / picture).hardlink_to(folder / "picture.jpg")
    result = registration_of(make_scan()[0], make_atlas())
    for name in (*ODD_IDS[3:], "s0100"):
        write_report(result, folder / Case(name, folder).folder_name / "report.html", name, in_cohort=True)
    return outcomes | {"broken": Outcome("failed", ("The scan is empty.",))}


@pytest.fixture
def rewrite(browser, folder, outcomes):
    """Write and open the page as a run would, with these changes to the first scan."""

    def rewrite(others=(), **changes):
        changed = outcomes | {"<b>": replace(outcomes["<b>"], **changes)}
        rows = [(Case(name, folder), outcome) for name, outcome in changed.items()]
        write_index(folder / "index.html", rows, other_verdicts=others, neighbours=folder / "neighbours.js")
        browser.get((folder / "index.html").as_uri())

    return rewrite


@pytest.fixture
def page(browser, rewrite):
    rewrite()
    yield browser
    browser.execute_script("localStorage.clear()")
    assert browser.get_log("browser") == []


def press(page, *keys):
    from selenium.webdriver import ActionChains

    ActionChains(page).send_keys(*keys).perform()


def text_of(page, selector):
    return page.find_element("css selector", selector).get_attribute("textContent")


def shown_ids(page):
    return page.execute_script(
        "return [...document.querySelectorAll('article:not([hidden]) h2')].map(title => title.textContent)"
    )


def wait_for(page, condition):
    wait_until(page, lambda _: page.execute_script(f"return {condition}"))


def wait_until(page, is_done):
    from selenium.webdriver.support.wait import WebDriverWait

    WebDriverWait(page, 60, 0.1).until(is_done)


def test_worst_come_first_and_ids_stay_text(page):
    ids = shown_ids(page)
    assert len(ids) == COUNT and ids[:8] == ["broken", *ODD_IDS, "s0100", "s0493"] and ids[-1] == "s0000"
    assert not page.find_elements("css selector", "h2 *, p i, main script")
    assert page.title.startswith("Cohort of 500")


def test_only_thumbnails_near_the_view_are_loaded(page):
    wait_for(page, "[...document.images].slice(0, 6).every(image => image.naturalWidth == 390)")
    assert page.execute_script("return [...document.images].filter(image => image.naturalWidth).length") < 300
    page.execute_script("document.querySelector('footer').scrollIntoView()")
    wait_for(page, "document.images[document.images.length - 1].naturalWidth == 390")


def test_filter_search_and_open_a_report(page):
    page.find_element("css selector", "button.check").click()
    assert shown_ids(page) == ODD_IDS
    page.find_element("css selector", "#search").send_keys("A #")
    assert shown_ids(page) == ["a #1?%41/é"] and page.find_element("css selector", "output").text == "1 shown"
    page.find_element("css selector", "article:not([hidden]) a").click()
    wait_for(page, "document.title.startsWith('a #1?%41/é')")
    press(page, RIGHT)
    wait_for(page, "document.title.startsWith('javascript:x')")
    assert text_of(page, "a[rel=next]") == "s0100 →"


def test_an_outlier_opens_its_report(page):
    (dot,) = page.find_elements("css selector", ".outlier circle")
    dot.click()
    wait_for(page, "document.title.startsWith('s0100')")


def test_verdicts_are_given_by_keyboard_survive_a_reload_and_are_saved(page, rewrite, tmp_path):
    press(page, "n", 'a "sar", é', ENTER, "r", "a", "a", LEFT, "u", RIGHT, RIGHT, "r")
    rewrite([Row("gone", "reject", "=x", "r9999")])
    assert text_of(page, "#about h2") == "s0100" and text_of(page, "#progress").startswith("3 of 499")
    page.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    press(page, "s")
    wait_until(page, lambda _: (tmp_path / "review.csv").exists())
    assert Review(tmp_path, []).rows == [
        Row("<b>", "reject", 'a "sar", é', "r494"),
        Row("=1+1", "accept", "", "r495"),
        Row("javascript:x", "reject", "", "r498"),
        Row("gone", "reject", "=x", "r9999"),
    ]
    assert "'=1+1" in (tmp_path / "review.csv").read_text("utf-8")


def test_a_new_result_or_an_edited_file_overrules_the_browser(page, rewrite):
    press(page, "r")
    for changes, expected in (({}, "reject"), ({"code": "rnew"}, ""), ({"verdict": "accept"}, "accept")):
        rewrite(**changes)
        assert text_of(page, "article[data-id='<b>'] em") == expected
