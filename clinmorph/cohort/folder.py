"""A cohort's output folder: one run at a time, nothing of the user's in harm's way, and no litter."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import unquote

from filelock import FileLock, Timeout

from clinmorph.cohort.job import PICTURES, Job
from clinmorph.errors import InputError
from clinmorph.io.atomic import check_output_folder, refuse_overwriting, remove_scratch
from clinmorph.io.cohorts import Case
from clinmorph.io.ownership import LISTS
from clinmorph.plan import Plan
from clinmorph.results.folder import RECORD, is_result
from clinmorph.results.saving import layout_of


def check_root(output: Path, jobs: Sequence[Job]) -> None:
    check_output_folder(output)
    if is_result(output):
        raise InputError(f"{output} holds the result of one scan. Give the cohort a folder of its own.")
    for job in jobs:
        if job.folder.resolve().is_relative_to(job.case.image.resolve()):
            raise InputError(
                f"{job.case.image} is an input, and results would be written there. Choose another output."
            )


def check_replacing(jobs: Iterable[Job], plan: Plan, inputs: Iterable[Path]) -> None:
    """Refuse, before any scan is registered, if one of these jobs would lose a file."""
    by_folder: dict[Path, list[Path]] = {}
    for path in inputs:
        by_folder.setdefault(path.resolve().parent, []).append(path)
        by_folder.setdefault(path.parent.resolve(), []).append(path)
    for job in jobs:
        if all(path.exists() for path in job.paths.values()):  # or else it will fail, and write nothing
            names = [*layout_of(plan, job.paths)["files"], *PICTURES, RECORD]
            replaced = (job.folder / name for name in (*names, *job.output.names))
            refuse_overwriting(by_folder.get(job.folder.resolve(), ()), replaced)
            job.output.check_replacing(names)


def unlisted_ids(output: Path, jobs: Sequence[Job]) -> list[str]:
    """Of the results in the folder that belong to none of the jobs."""
    folders = {job.folder.name.casefold(): job.folder for job in jobs}
    ids = []
    for child in sorted(output.glob("[!.]*")):
        own = folders.get(child.name.casefold())  # some file systems ignore case
        if not (own and own.exists() and child.samefile(own)) and is_result(child):
            is_encoded = Case(unquote(child.name), child).folder_name == child.name
            ids.append(unquote(child.name) if is_encoded else child.name)
    return ids


@contextmanager
def claimed(output: Path, jobs: Sequence[Job]) -> Iterator[None]:
    """Hold the folder. The system lets go of the lock when the process ends, however it ends."""
    (output / LISTS).mkdir(parents=True, exist_ok=True)
    lock = FileLock(output / LISTS / "cohort.lock")
    with suppress(OSError, NotImplementedError):  # some clusters' file systems have no locks
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another run is writing to {output}. Wait for it, or choose another output."
            ) from None
    try:
        yield
    finally:
        if lock.is_locked:
            for folder in (output, *(job.folder for job in jobs)):
                remove_scratch(folder)
            lock.release()
