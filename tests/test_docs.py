"""The manual's commands run as written, in the order of their page, on fewer scans and for fewer steps."""

import itertools
import json
import re
import runpy
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer
import yaml

from clinmorph import cli
from clinmorph.atlas import load_atlas
from clinmorph.io import write_image

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line.removeprefix(".venv/bin/"), comments=True))]


def is_run_here(words):
    """Not the benchmarks, which have their own tests, nor what needs a server or installs packages."""
    return words[0] == "clinmorph" or words[:3] == ["python", "-m", "monai.bundle"]


PAGES_THAT_RUN = [page for page in PAGES if any(map(is_run_here, commands(page)))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists(), link


def shrinking_options(words):
    """What is added to a slow command. A later option replaces an earlier one."""
    if words[:3] == ["clinmorph", "atlas", "build"]:
        atlas = load_atlas()
        write_image("template.nii", atlas.image.data * atlas.brain, atlas.grid)  # nilearn is optional
        return ["--template=template.nii"]
    if words[:2] == ["clinmorph", "train"]:
        # Without a GPU, and at 4 mm: the paper's 1 mm takes a minute a step.
        options = ["--model.network.init_args.spacing_mm=4", "--data.spacing_mm=4"]
        recipe = yaml.safe_load(Path(words[words.index("--config") + 1]).read_text(encoding="utf-8"))
        cohorts = [
            one | {"copies": 1, "held_out_copies": 1} for one in recipe["data"]["init_args"]["cohorts"]
        ]
        options.append(f"--data.cohorts={json.dumps(cohorts)}")
        if "configs/ddp.yaml" in words:
            options += ["--trainer.accelerator=cpu", "--trainer.strategy=auto"]
        return [*options, "--trainer.precision=32-true", "--trainer.max_steps=2"]
    return ["--steps=2"] if "--steps" in words else []


@pytest.fixture(scope="module")
def few_scans(few_scans, shared_data):
    """With what the recipes' synthesis reads."""
    if not (few_scans / "stroke").exists():
        (few_scans / "stroke").symlink_to(shared_data / "stroke")
    if not (few_scans / "head-labels").exists():
        (few_scans / "head-labels").mkdir()
        for head in sorted((shared_data / "head-labels").glob("*.nii.gz"))[:2]:
            (few_scans / "head-labels" / head.name).symlink_to(head)
    return few_scans


@pytest.mark.filterwarnings("ignore:parsing config_file", "ignore:.*torch.jit.* is deprecated")
@pytest.mark.parametrize("page", PAGES_THAT_RUN, ids=lambda page: page.name)
def test_the_commands_run(page, few_scans, run_cli, tmp_path, monkeypatch):
    (tmp_path / "shared").symlink_to(few_scans.parent)
    (tmp_path / "checkout").mkdir()
    monkeypatch.chdir(tmp_path / "checkout")
    Path("scan.nii.gz").symlink_to(few_scans / "golghasht/ms1_FLAIR.nii.gz")
    for name in ("bundles", "configs", "clinmorph"):
        Path(name).symlink_to(CHECKOUT / name)
    for words in filter(is_run_here, commands(page)):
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
