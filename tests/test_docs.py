"""Every command in the manual must parse, and the quick ones run, in the order of their page."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer

from clinmorph import cli

CHECKOUT = Path(__file__).resolve().parents[1]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
# The other pages' commands train, build an atlas or run a cohort; their own tests run those at a small size.
QUICK_PAGES = ["README.md", "docs/outputs.md", "docs/methods.md", "docs/evaluation.md", "docs/bundles.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line.removeprefix(".venv/bin/"), comments=True))]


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


@pytest.mark.parametrize("name", QUICK_PAGES)
def test_the_quick_commands_run(name, shared_data, run_cli, tmp_path, monkeypatch):
    (tmp_path / "shared").symlink_to(shared_data.parent)
    (tmp_path / "checkout").mkdir()
    monkeypatch.chdir(tmp_path / "checkout")
    Path("scan.nii.gz").symlink_to(shared_data / "golghasht/ms1_FLAIR.nii.gz")
    Path("bundles").symlink_to(CHECKOUT / "bundles")
    ours = [words for program, *words in commands(CHECKOUT / name) if program == "clinmorph"]
    assert ours
    for words in ours:
        status, _, error = run_cli(*words)
        assert status == 0, (words, error)
    for script in blocks(CHECKOUT / name, "python"):
        exec(script, {})
