"""The whole job for two scans: register each, compare them, and save all three."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from clinmorph import pipeline
from clinmorph.atlas import Atlas
from clinmorph.change.comparison import ORDINALS, Change, compare
from clinmorph.change.saving import CHANGE, FILES, KIND, write_change
from clinmorph.change.timepoint import Timepoint
from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.io import Input
from clinmorph.io.cohorts.listing import is_cohorts_output
from clinmorph.io.ownership import Output
from clinmorph.plan import Plan
from clinmorph.results.folder import is_result
from clinmorph.results.registration import Registration
from clinmorph.results.saving import check_saving, files_read, save
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.runtime.thread_limit import limited_threads
from clinmorph.visit import Inputs, read_visit


@dataclass(frozen=True, eq=False)
class FollowUp(Change):
    """What `clinmorph.follow` returns for two scans: their `Change`, and each one's own result."""

    first: Registration = field(repr=False)
    second: Registration = field(repr=False)
    threads: int | None = field(default=None, repr=False)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write what `clinmorph follow` does. A file of yours in the way raises InputError."""
        results = self.first, self.second
        output = checked_output(
            Path(folder), self.first.plan, [one.visit.inputs for one in results], overwrite
        )
        with limited_threads(self.threads), output.replacing(marker=CHANGE) as partial:
            write_change(self, partial, "Follow-up", ("first/report.html", "second/report.html"))
            output.remove([CHANGE])  # so that it never stands beside the results of other scans
            for name, result in zip(ORDINALS, results, strict=True):
                save(result, output.folder / name, False, overwrite)


def follow_pair(
    scans: Sequence[Input | Scan], plan: Plan, progress: Progress = no_progress, threads: int | None = None
) -> FollowUp:
    def registered(name: str, scan: Input | Scan) -> Registration:
        def report(stage: str, fraction: float) -> None:
            progress(stage if stage == "reading" else f"{name} visit: {stage}", fraction)

        return pipeline.run(Inputs(scan), plan, report)

    assert isinstance(plan.target, Atlas)
    with limited_threads(threads):
        read_visit(Inputs(scans[1]), plan.target)  # a bad file need not wait for the first registration
        first, second = map(registered, ORDINALS, scans)
        progress("comparison", 0.0)
        earlier, later = (Timepoint.of(one, one.scan, plan.target) for one in (first, second))
        change = compare(earlier, later)
    return FollowUp(**vars(change), first=first, second=second, threads=threads)


def checked_output(folder: Path, plan: Plan, inputs: Iterable[dict[str, Input]], overwrite: bool) -> Output:
    """Refuse a folder in which saving would lose something. `inputs` are each visit's, by role."""
    if is_result(folder) or is_cohorts_output(folder):
        raise InputError(
            f"{folder} holds the result of a scan or a cohort. Give the pair a folder of its own."
        )
    inputs = list(inputs)
    read = files_read(plan, (image for own in inputs for image in own.values()))
    for name, own in zip(ORDINALS, inputs, strict=True):
        check_saving(folder / name, plan, own, False, overwrite)
        Output(folder / name, "result", overwrite, read).check_replacing()  # the other scan may lie there
    output = Output(folder, KIND, overwrite, read)
    output.check_replacing(FILES)
    return output
