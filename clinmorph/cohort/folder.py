"""A cohort's output folder: one run at a time, no input in harm's way, no litter from a killed run."""

import errno
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from clinmorph.cohort.job import Job
from clinmorph.cohort.records import RECORD, THUMBNAIL
from clinmorph.cohort.study import STUDY_FILES
from clinmorph.cohort.summary import INDEX, SUMMARY
from clinmorph.errors import InputError
from clinmorph.io.atomic import check_output_folder, refuse_overwriting
from clinmorph.results.folder import BRAIN_MASK, REGIONS, RESULT, files_in

LOCK = ".clinmorph.lock"


def check_outputs(output: Path, jobs: Sequence[Job], sources: Sequence[Path]) -> None:
    check_output_folder(output)
    if (output / RESULT).exists():
        raise InputError(f"{output} holds the result of one scan. Give the cohort a folder of its own.")
    folders = {job.folder.resolve() for job in jobs}
    inputs = {path for job in jobs for path in (job.case.image, *job.case.files.values())}
    inputs |= {*jobs[0].settings.paths.values(), *jobs[0].settings.parcellation_files}
    refuse_overwriting([*sources, *inputs], [output / name for name in (SUMMARY, INDEX, *STUDY_FILES)])
    for path in inputs:
        for spelling in (path.resolve(), path.parent.resolve() / path.name):
            is_replaced = spelling.parent in folders and spelling.name in _written_in(spelling.parent)
            if is_replaced or spelling in folders or output.resolve().is_relative_to(spelling):
                raise InputError(
                    f"{path} is an input, and results would be written there. Choose another output."
                )


def _written_in(folder: Path) -> list[str]:
    return [*files_in(folder), BRAIN_MASK, REGIONS, RECORD, THUMBNAIL]


@contextmanager
def claimed(output: Path, jobs: Sequence[Job]) -> Iterator[None]:
    """Hold the folder. The system lets go of the lock when the process ends, however it ends."""
    output.mkdir(parents=True, exist_ok=True)
    with (output / LOCK).open("a") as file:
        is_locked = _lock(file, output)
        try:
            yield
        finally:
            if is_locked:
                for folder in (output, *(job.folder for job in jobs)):
                    _remove_partial_files(folder)


def _lock(file: IO[str], output: Path) -> bool:
    """False where the file system has no locks, as on some clusters."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EWOULDBLOCK, errno.EACCES):
            raise InputError(
                f"Another run is writing to {output}. Wait for it, or choose another output."
            ) from None
        return False
    return True


def _remove_partial_files(folder: Path) -> None:
    for partial in list(folder.glob(".partial-*")):
        with suppress(OSError):
            # Renamed first: a cluster's worker that is still writing then fails, and cannot publish half.
            doomed = partial.rename(partial.with_name(f".partial-{os.getpid()}{partial.name[-60:]}"))
            shutil.rmtree(doomed) if doomed.is_dir() else doomed.unlink()
