"""An output replaces or deletes only its own, unchanged files."""

import errno
import itertools
import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest

from clinmorph import InputError
from clinmorph.io.atomic import remove_scratch, whole_file
from clinmorph.io.ownership import Output


def write(folder, files, kind="test", **options):
    with Output(folder, kind, **options).replacing("done") as partial:
        for name, text in (files | {"done": "yes"}).items():
            (partial / name).parent.mkdir(exist_ok=True)
            (partial / name).write_text(text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "/." not in str(path.relative_to("/")))
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.fixture
def out(tmp_path):
    write(tmp_path / "out", {"a": "one", "deep/b": "two"})
    return tmp_path / "out"


@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
def test_a_rerun_replaces_all_of_its_own_files_and_no_other_wherever_the_folder_went(out, carry):
    moved = Path(carry(out, out.with_name("moved")))
    (moved / "notes").write_text("mine")
    write(moved, {"a": "three"})
    assert contents(moved) == {"a": "three", "done": "yes", "notes": "mine"}
    assert not (moved / "deep").exists()


def edit_keeping_size_and_date(out):
    before = (out / "a").stat()
    (out / "a").write_text("ONE")
    os.utime(out / "a", ns=(before.st_atime_ns, before.st_mtime_ns))


def link_elsewhere(out):
    (out / "a").rename(out.parent / "kept")
    (out / "a").symlink_to(out.parent / "kept")


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (edit_keeping_size_and_date, "a"),
        (link_elsewhere, "a"),
        (lambda out: (out / "deep/b").write_text("edited, and not written again"), "deep/b"),
        (lambda out: (out / "c").write_text("planted"), "c"),
        (lambda out: (out / "c").symlink_to("nowhere"), "c"),
        (lambda out: (out / ".clinmorph/test.json").write_text("{"), "a"),
    ],
)
def test_what_is_in_the_way_is_refused_by_name_until_overwrite(out, change, name):
    change(out)
    before = contents(out)
    with pytest.raises(InputError, match=rf"out/{name}\b.*--overwrite"):
        Output(out, "test").check_replacing(["a", "c"])
    with pytest.raises(InputError, match=rf"out/{name}\b"):
        write(out, {"a": "new", "c": "new"})
    assert contents(out) == before
    write(out, {"a": "new", "c": "new"}, overwrite=True)
    assert contents(out)["a"] == contents(out)["c"] == "new"
    assert not (out.parent / "kept").exists() or (out.parent / "kept").read_text() == "one"


def test_overwrite_replaces_neither_an_input_nor_a_folder(out):
    os.link(out / "a", out.parent / "scan")
    with pytest.raises(InputError, match="scan is an input"):
        write(out, {"a": "new"}, overwrite=True, inputs=[out.parent / "scan"])
    with pytest.raises(InputError, match="deep is a folder"):
        write(out, {"deep": "new"}, overwrite=True)


def test_a_growing_output_keeps_its_other_files(out):
    output = Output(out, "training")
    for step in "123":
        with output.file(f"steps/{step}") as partial:
            partial.write_text(step)
    (out / "steps/2").write_text("edited")
    assert output.changed() == ["steps/2"]
    output.remove(["steps/1", "a"])
    with pytest.raises(InputError, match="steps/2"):
        output.remove()
    assert set(contents(out)) == {"a", "deep/b", "done", "steps/2", "steps/3"}


class Killed(BaseException):
    pass


def test_after_a_kill_at_any_step_the_folder_is_never_mixed_and_the_next_run_goes_through(out, monkeypatch):
    old, new = contents(out), {"a": "new", "c": "new", "done": "yes"}
    for last_step in itertools.count():
        folder, steps = shutil.copytree(out, out.with_name(f"at{last_step}")), itertools.count()

        def dying(function, steps=steps, last_step=last_step):
            def step(*arguments, **options):
                if next(steps) >= last_step:
                    raise Killed
                return function(*arguments, **options)

            return step

        with monkeypatch.context() as patch:
            for name in ("replace", "rename", "unlink"):
                patch.setattr(os, name, dying(getattr(os, name)))
            try:
                write(folder, new)
                break
            except Killed:
                pass
        assert "done" not in contents(folder) or contents(folder) in (old, new)
        write(folder, {"d": "last"})
        (folder / ".partial-notes").write_text("mine")
        remove_scratch(folder)
        assert {path.name for path in folder.iterdir()} == {".clinmorph", ".partial-notes", "d", "done"}
    assert last_step > 6


def test_a_full_disk_names_the_output_and_keeps_the_earlier_one(out):
    before = contents(out)
    for block, named in ((whole_file(out / "a"), "out/a"), (Output(out, "test").replacing("done"), "out")):
        with pytest.raises(OSError, match=f"{named} cannot be written: No space"), block:
            raise OSError(errno.ENOSPC, "No space left on device")
    assert contents(out) == before


@pytest.mark.parametrize(
    ("dates_s", "foreign"),
    [((0, 0.1, 0.4, 0.41), None), ((0, 60, 0.4, 0.41), "labels"), ((0, 0.001, 0.002, 0.003), "image")],
    ids=["as written", "edited", "copied without its dates"],
)
def test_an_earlier_releases_atlas_is_judged_by_its_dates(dates_s, foreign, tmp_path):
    names = ("image.nii.gz", "labels.nii.gz", "probabilities.nii.gz", "atlas.json")
    for name, date_s in zip(names, dates_s, strict=True):
        (tmp_path / name).write_text('{"format_version": 1, "tissues": []}')
        os.utime(tmp_path / name, (0, 1e9 + date_s))
    with pytest.raises(InputError, match=f"/{foreign}.nii") if foreign else nullcontext():
        Output(tmp_path, "atlas").check_replacing(names)
