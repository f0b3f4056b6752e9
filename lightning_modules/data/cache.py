"""The cache of prepared samples, and its filling on every core."""

import hashlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import torch
from rich.console import Console
from rich.progress import track
from torch.utils.data import DataLoader

from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.cohorts import Case
from clinmorph.runtime.input_warnings import handled_warnings, warn_user
from clinmorph.runtime.parallel import available_cores
from data_prep.training.cohort import Cohort
from data_prep.training.pool import Sample, write_sample
from lightning_modules.data.processes import become_worker

_BYTES_A_WORKER = 2 * 2**30


@dataclass(frozen=True)
class Entry:
    """A case and its samples' files."""

    case: Case
    cohort: Cohort
    training: bool
    paths: tuple[Path, ...]

    @property
    def missing(self) -> list[Path]:
        return [path for path in self.paths if not path.is_file()]

    @property
    def notes_path(self) -> Path:
        """What its readers had to assume, kept so that a run on a full cache says it too."""
        return self.paths[0].with_suffix(".json")


#: Gives one sample of the entry for each seed.
Maker = Callable[[Entry, Sequence[int]], Iterable[Sample]]


def files_of(case: Case) -> list[Path]:
    return [case.image, *(case.files[kind] for kind in sorted(case.files))]


def seed_of(path: Path) -> int:
    return int(hashlib.sha256(path.stem.encode()).hexdigest()[:7], 16)


def fill(entries: Sequence[Entry], make: Maker, check: Callable[[Entry], None]) -> None:
    """Make the samples that are missing. One entry of each cohort goes first, and `check` is called on it."""
    firsts = list({entry.cohort: entry for entry in reversed(entries)}.values())
    waiting = [entry for entry in firsts if entry.missing]
    for entry in firsts:
        if entry not in waiting:
            check(entry)
    waiting += [entry for entry in entries if entry not in firsts and entry.missing]
    if waiting:
        title = f"Preparing {len(waiting)} scans"
        for done in track(_filled(waiting, make), title, len(waiting), console=Console(stderr=True)):
            if isinstance(done, Exception):
                raise done
            if done in firsts:
                check(done)
    for entry in entries:
        if entry.notes_path.is_file():
            for note in json.loads(entry.notes_path.read_text(encoding="utf-8")):
                warn_user(_swapped(note, {mark: name for name, mark in _marks(entry).items()}))


def _filled(entries: list[Entry], make: Maker) -> Iterable[Entry | Exception]:
    """Each entry as it ends. Only where workers are forked: spawned ones would run a user's script again."""
    cores = available_cores() if sys.platform == "linux" else 1
    workers = min(cores, len(entries), psutil.virtual_memory().available // _BYTES_A_WORKER)
    if workers < 2:
        return (_fill_one(make, entry) for entry in entries)
    listed: Any = entries
    return iter(
        DataLoader(
            listed,
            batch_size=None,
            collate_fn=partial(_fill_one, make),
            num_workers=workers,
            worker_init_fn=lambda _: become_worker(cores // workers),
            multiprocessing_context="fork",
            generator=torch.Generator(),
            prefetch_factor=1,
            in_order=False,
        )
    )


def _fill_one(make: Maker, entry: Any) -> Entry | Exception:
    """A user's error is returned: a loader would put its traceback into the message."""
    paths, notes = entry.missing, list[str]()
    if not paths:  # another entry of the same scan has made them
        return entry
    try:
        with handled_warnings(notes.append):
            for path, sample in zip(paths, make(entry, [seed_of(path) for path in paths]), strict=True):
                if notes:
                    with whole_file(entry.notes_path) as scratch:
                        scratch.write_text(
                            json.dumps([_swapped(n, _marks(entry)) for n in notes]), encoding="utf-8"
                        )
                write_sample(path, sample)
    except (InputError, OSError) as error:
        return error
    return entry


def _marks(entry: Entry) -> dict[str, str]:
    """What stands for the scan's paths and names in its stored notes."""
    return {
        text: f"<{part} {number}>"
        for number, path in enumerate(files_of(entry.case))
        for part, text in (("path", str(path)), ("name", path.name))
        if text
    }


def _swapped(text: str, table: dict[str, str]) -> str:
    pattern = "|".join(map(re.escape, sorted(table, key=len, reverse=True)))
    return re.sub(pattern, lambda match: table[match[0]], text)
