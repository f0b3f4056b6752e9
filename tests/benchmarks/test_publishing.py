import sys
from types import SimpleNamespace

import pytest

from benchmarks.harness import publishing
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.tables import print_table
from clinmorph.errors import InputError

BEFORE = "Method.\n\n<!-- toy a -->\nold a\n<!-- end -->\n\nA limit.\n\n<!-- toy -->\nold\n<!-- end -->\n"


def toy():
    parser = parser_for("A toy.", limit=True)
    parser.add_argument("parts", nargs="*")
    options = parser.parse_args()
    print("progress", file=sys.stderr)
    print_table(["What", "Dice"], [[r"a\1", 0.5]])
    if options.limit == 0:
        raise InputError("no scans")


@pytest.fixture
def page_after(tmp_path, monkeypatch):
    page = tmp_path / "RESULTS.md"
    page.write_text(BEFORE)
    monkeypatch.setattr(publishing, "RESULTS", page)
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", SimpleNamespace(name="benchmarks.toy"))

    def run(words):
        monkeypatch.setattr(sys, "argv", ["toy", *words.split()])
        with pytest.raises(SystemExit):
            exit_with(toy)
        return page.read_text()

    return run


def test_a_run_replaces_its_own_block_alone_and_names_no_path(page_after, capsys):
    page = page_after("a --work /private/work --limit 2 --publish --data=/private/data")
    table = "| What | Dice |\n| --- | --- |\n| a\\1 | 0.5 |\n"
    command = "python -m benchmarks.toy a --limit 2 --publish"
    assert page.startswith(f"Method.\n\n<!-- toy a -->\n```sh\n{command}\n```\n\n{table}\n*clinmorph ")
    assert page.endswith(BEFORE.partition("old a")[2]) and "cores of" in page and "private" not in page
    assert table in capsys.readouterr().out
    assert page_after(command.partition("toy ")[2]) == page


def test_a_new_block_goes_to_the_end(page_after):
    assert page_after("a --publish-as again").startswith(f"{BEFORE}\n<!-- again -->\n")


@pytest.mark.parametrize("words", ["a", "a --limit 0 --publish", "a --publish --help"])
def test_only_a_finished_run_that_asks_for_it_is_published(page_after, words):
    assert page_after(words) == BEFORE
