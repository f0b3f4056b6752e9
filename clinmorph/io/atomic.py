"""Outputs that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from clinmorph.errors import InputError


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same extension, which becomes `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def whole_folder(folder: str | os.PathLike[str], marker: str, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files land in `folder` if the block succeeds.

    A new folder appears by one rename. In an existing one, the user's other files stay: `marker`, the
    file that says "finished", is removed first and arrives last, and the files named in `stale` go.
    """
    folder = Path(folder)
    check_output_folder(folder)
    existed = folder.is_dir()
    partial = (folder if existed else folder.parent) / f".partial-{secrets.token_hex(4)}"
    partial.mkdir(parents=True)
    try:
        yield partial
        if not existed:
            partial.rename(folder)
            return
        for name in (marker, *stale):
            (folder / name).unlink(missing_ok=True)
        files = [path.relative_to(partial) for path in partial.rglob("*") if path.is_file()]
        for file in sorted(files, key=lambda file: file == Path(marker)):
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            (partial / file).replace(folder / file)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def check_output_folder(folder: str | os.PathLike[str]) -> None:
    """Raise if the folder cannot be written, so that a long job need not run to find that out."""
    nearest = next(path for path in (Path(folder), *Path(folder).absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, but the output needs a folder. Choose another name.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{folder} cannot be written: no permission in {nearest}.")


def refuse_overwriting(
    inputs: Iterable[str | os.PathLike[str]], outputs: Iterable[str | os.PathLike[str]]
) -> None:
    """Raise if one of the outputs is one of the inputs, under any name."""
    existing = [output for output in outputs if Path(output).exists()]
    for source in inputs:
        if Path(source).exists() and any(Path(source).samefile(output) for output in existing):
            raise InputError(f"{source} is an input, and the output would replace it. Choose another output.")
