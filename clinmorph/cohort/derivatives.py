"""Keep a cohort's BIDS data set to the scans that the summary calls usable."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from clinmorph.cohort.job import Job
from clinmorph.cohort.outcome import Outcome
from clinmorph.io.ownership import kinds_in
from clinmorph.plan import Plan
from clinmorph.results import bids
from clinmorph.results.folder import read_result
from clinmorph.results.saving import layout_of


@dataclass(frozen=True)
class Derivatives:
    """`earlier` holds each job's outcome at the start of the run, by id."""

    root: Path
    jobs: Sequence[Job]
    earlier: Mapping[str, Outcome]
    overwrite: bool

    def check(self, plan: Plan) -> None:
        """Refuse what BIDS cannot name, and what would lose a file, before any scan is registered."""
        bids.check_root(self.root, (job.case.image for job in self.jobs))
        for export in self._outdated:
            export.output.check_replacing()
        for job in self.jobs:
            if job.folder.name not in self._current:
                export = self._export(job.folder.name)
                names = bids.file_names(layout_of(plan, job.paths), self._names[job.case.id])
                taken = {name for name in names if (self.root / name).exists()} - {*export.output.names}
                # One scan may take over the names of another, which is withdrawn first.
                export.output.check({*names} - (taken and taken & self._freed))

    def withdraw_outdated(self) -> None:
        for export in self._outdated:
            export.output.remove()

    def export(self, usable: Iterable[Job]) -> None:
        for job in usable:
            if job.folder.name not in self._current:
                self._export(job.folder.name).write(self._names[job.case.id])

    def _export(self, owner: str) -> bids.Export:
        return bids.Export(self.root, owner, self.root / owner, self.overwrite)

    @cached_property
    def _names(self) -> dict[str, bids.Name]:
        return bids.told_apart({job.case.id: bids.name_of(job.case.id, job.paths) for job in self.jobs})

    @cached_property
    def _current(self) -> set[str]:
        return {job.folder.name for job in self.jobs if self._is_current(job)}

    def _is_current(self, job: Job) -> bool:
        outcome = self.earlier[job.case.id]
        if not outcome.is_usable or outcome.changed:
            return False
        names = bids.file_names(read_result(job.folder), self._names[job.case.id])
        is_whole = all((self.root / name).exists() for name in names)
        return is_whole and {*names} == {*self._export(job.folder.name).output.names}

    @cached_property
    def _outdated(self) -> list[bids.Export]:
        owners = (kind.removeprefix("bids/") for kind in kinds_in(self.root, "bids"))
        return [self._export(owner) for owner in owners if owner not in self._current and owner[0] != "."]

    @cached_property
    def _freed(self) -> set[str]:
        return {name for export in self._outdated for name in export.output.names}
