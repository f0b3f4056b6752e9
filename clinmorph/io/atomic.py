"""Outputs that appear whole or not at all. `ownership` says which files they may replace."""

import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from clinmorph.errors import InputError

_SCRATCH = re.compile(r"\.partial-[0-9a-f]{8}(-.+)?")


class NoRoomError(OSError):
    """The disk or the user's quota is full."""

    def __str__(self) -> str:
        return f"{self.filename} cannot be written: {self.strerror}. Make room, and run the command again."


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same extension, which becomes `path` if the block succeeds."""
    path = Path(path)
    with scratch_in(path.parent, path, f"-{path.name}") as partial:
        yield partial
        partial.replace(path)


@contextmanager
def scratch_in(folder: Path, destination: Path, ending: str = "") -> Iterator[Path]:
    """Yield an unused, hidden path, and remove what is left there. A full disk names `destination`."""
    partial = folder / f".partial-{secrets.token_hex(4)}{ending}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield partial
    except Exception as error:
        for cause in (error, error.__context__):  # PyTorch raises its own error over the system's
            if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise NoRoomError(cause.errno, cause.strerror, str(destination)) from error
        raise
    finally:
        _delete(partial)


def remove_scratch(folder: Path) -> None:
    """Remove what killed runs left in a folder. Only for a caller who knows that no other is writing."""
    for partial in [path for path in folder.glob(".partial-*") if _SCRATCH.fullmatch(path.name)]:
        # Renamed first: a cluster's worker that is still writing then fails, and cannot publish half.
        with suppress(OSError), scratch_in(folder, folder) as doomed:
            partial.rename(doomed)


def _delete(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def check_output_folder(folder: str | os.PathLike[str]) -> None:
    """Raise if the folder cannot be written, so that a long job need not run to find that out."""
    nearest = next(filter(os.path.lexists, (Path(folder), *Path(folder).absolute().parents)))
    if not nearest.is_dir():
        what = "a file" if nearest.exists() else "a broken link"
        raise InputError(f"{nearest} is {what}, but the output needs a folder. Choose another name.")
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
