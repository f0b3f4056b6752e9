"""A cohort's index.html, in a real browser."""

import shutil

import pytest
from PIL import Image

from clinmorph.cohort.index import write_index
from clinmorph.cohort.outcome import Outcome
from clinmorph.io.cohorts import Case

COUNT = 1000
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
def index(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    outcomes = {
        f"s{n:04}": Outcome("ok", has_result=True, fit=0.9 - n / 10_000)
        for n in range(COUNT - len(ODD_IDS) - 1)
    }
    for place, name in enumerate(ODD_IDS):
        outcomes[name] = Outcome("check", ("It <i>folds</i>.",), has_result=True, fit=0.95 + place / 100)
    outcomes["broken"] = Outcome("failed", ("The scan is empty.",))
    rows = [(Case(name, folder), outcome) for name, outcome in outcomes.items()]
    Image.new("L", (390, 160), 90).save(folder / "thumbnail.jpg")
    for case, _ in rows:
        (folder / case.folder_name).mkdir()
        (folder / case.folder_name / "thumbnail.jpg").hardlink_to(folder / "thumbnail.jpg")
    (folder / "a #1?%41%2Fé" / "report.html").write_text("<title>its report</title>")
    write_index(folder / "index.html", rows)
    return folder / "index.html"


@pytest.fixture
def page(browser, index):
    browser.get(index.as_uri())
    return browser


def shown_ids(page):
    return page.execute_script(
        "return [...document.querySelectorAll('article:not([hidden]) h2')].map(title => title.textContent)"
    )


def wait_for(page, condition):
    from selenium.webdriver.support.wait import WebDriverWait

    WebDriverWait(page, 120, 0.1).until(lambda _: page.execute_script(f"return {condition}"))


def test_worst_come_first_and_ids_stay_text(page):
    ids = shown_ids(page)
    assert len(ids) == COUNT and ids[:8] == ["broken", *ODD_IDS, "s0993", "s0992"] and ids[-1] == "s0000"
    assert not page.find_elements("css selector", "h2 *, p i, main script")
    assert page.title.startswith("Cohort of 1,000")


def test_only_thumbnails_near_the_view_are_loaded(page):
    wait_for(page, "[...document.images].slice(0, 6).every(image => image.naturalWidth == 390)")
    assert page.execute_script("return [...document.images].filter(image => image.naturalWidth).length") < 300
    page.execute_script("document.querySelector('footer').scrollIntoView()")
    wait_for(page, "document.images[document.images.length - 1].naturalWidth == 390")


def test_filter_search_and_open_a_report(page):
    page.find_element("css selector", "button.check").click()
    assert shown_ids(page) == ODD_IDS
    page.find_element("css selector", "input").send_keys("A #")
    assert shown_ids(page) == ["a #1?%41/é"] and page.find_element("css selector", "output").text == "1 shown"
    page.find_element("css selector", "article:not([hidden]) a").click()
    wait_for(page, "document.title == 'its report'")
