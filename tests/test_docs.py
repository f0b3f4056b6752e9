"""The manual's commands run as written, in the order of their page, on fewer scans and for fewer steps."""

import importlib
import itertools
import re
import runpy
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer

from clinmorph import cli
from clinmorph.io import read_scan
from clinmorph.public_data.fetch import sources_of
from tests import dicom_files

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
RESULTS = CHECKOUT / "benchmarks" / "RESULTS.md"
OTHER_PAGES = [RESULTS, RESULTS.with_name("README.md"), *CHECKOUT.glob("C*.md")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line.removeprefix(".venv/bin/"), comments=True))]


def is_run_here(words):
    """Not the benchmarks, which have their own tests, nor what needs a server or installs packages."""
    return words[0] == "clinmorph" or words[:3] == ["python", "-m", "monai.bundle"]


PAGES_THAT_RUN = [page for page in PAGES if any(map(is_run_here, commands(page)))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES + OTHER_PAGES, ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_commands_parse_and_links_lead_somewhere(page):
    for program, *words in commands(page):
        if program == "clinmorph":
            command = typer.main.get_command(cli.app)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            command.make_context("clinmorph", words)
        elif program == "python" and words[1].startswith("benchmarks"):
            assert find_spec(words[1]), words
        assert all((CHECKOUT / word).exists() for word in words if word.startswith("configs/"))
    assert "../shared" not in "".join(blocks(page, r"\w*")), "nobody else has that folder"
    text = page.read_text(encoding="utf-8")
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / link if link else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (link, anchor)
    for module in re.findall(r'`help\("(.*?)"\)`', text):
        assert "\n\n" in importlib.import_module(module).__doc__, module


def test_the_readme_s_figures_are_those_of_the_results():
    section = PAGES[0].read_text(encoding="utf-8").partition("## Figures")[2].partition("\n## ")[0]
    quoted, measured = (
        set(re.findall(r"\d+\.\d+", text)) for text in (section, RESULTS.read_text(encoding="utf-8"))
    )
    assert quoted and not quoted - measured


def shrinking_options(words):
    """What is added to a slow command. A later option replaces an earlier one."""
    if words[:2] == ["clinmorph", "train"]:
        # Without a GPU, and at 4 mm: the paper's 1 mm takes a minute a step.
        options = ["--model.network.init_args.spacing_mm=4", "--data.spacing_mm=4"]
        if "configs/ddp.yaml" in words:
            options += ["--trainer.accelerator=cpu", "--trainer.strategy=auto"]
        return [*options, "--trainer.precision=32-true", "--trainer.max_steps=2"]
    return ["--steps=2"] if "--steps" in words or "finetune" in words else []


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """What `clinmorph demo --cohort 4` writes, made once for all pages, with the fewest scans that serve."""
    folder = tmp_path_factory.mktemp("manual") / "demo"
    command = typer.main.get_command(cli.app)
    command.main(["demo", "-o", str(folder), "--cohort", "2"], standalone_mode=False)
    return folder


def fetch_from(shared_data, words):
    """Leave in data/ only what `clinmorph data fetch` would. Its download has tests of its own."""
    for name in words:
        for source in sources_of(name):
            Path("data", source.file).parent.mkdir(parents=True, exist_ok=True)
            Path("data", source.file).symlink_to(shared_data / source.file)
        if (table := shared_data / name / "cohort.csv").exists():
            Path("data", name, table.name).write_text("\n".join(table.read_text().splitlines()[:3]))


def bring_the_reader_s_files(page, demo):
    """A scan, the same as a DICOM export with a second series, and the first rows of the page's table."""
    Path("scan.nii.gz").symlink_to(demo / "demo_scan.nii.gz")
    scan = read_scan("scan.nii.gz")
    for number, name in enumerate(("AX T2 FLAIR", "AX T1"), 1):
        slices = dicom_files.classic_slices(
            scan.data.astype("int16"), scan.grid, number, SeriesDescription=name
        )
        dicom_files.save(Path("export"), slices)
    for table in blocks(page, "csv"):
        Path("study.csv").write_text("\n".join(table.splitlines()[:3]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:parsing config_file", "ignore:.*torch.jit.* is deprecated")
@pytest.mark.parametrize("page", PAGES_THAT_RUN, ids=lambda page: page.name)
def test_the_commands_run(page, demo, run_cli, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    bring_the_reader_s_files(page, demo)
    for name in ("bundles", "configs", "clinmorph"):
        Path(name).symlink_to(CHECKOUT / name)
    for words in commands(page):
        if words[:3] == ["clinmorph", "data", "fetch"]:
            fetch_from(request.getfixturevalue("shared_data"), words[3:])
            continue
        if words[:2] == ["clinmorph", "demo"]:
            assert words[2:] in ([], ["--cohort", "4"])
            shutil.copytree(demo, "demo", ignore=None if words[2:] else shutil.ignore_patterns("cohort"))
            continue
        if not is_run_here(words):
            continue
        words += shrinking_options(words)
        if words[0] == "clinmorph":
            status, _, error = run_cli(*words[1:])
            assert status == 0, (words, error)
        else:
            monkeypatch.setattr(sys, "argv", words[2:])
            runpy.run_module(words[2], run_name="__main__")
        for option, output in itertools.pairwise(words):
            assert option not in ("-o", "--output_dir", "--filepath") or Path(output).exists(), words
    for script in blocks(page, "python"):
        if "SLURMCluster" not in script:
            exec(script, {})
