"""The Python interface to a cohort, and to what was saved."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from clinmorph.api import as_list, input_of, plan_options
from clinmorph.cohort import run
from clinmorph.cohort.summary import CHANGES, INDEX, SUMMARY
from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.io.cohorts import Case, is_one_scan
from clinmorph.io.cohorts.listing import is_cohorts_output
from clinmorph.io.inputs import ImageSource
from clinmorph.io.orientation import check_orientation
from clinmorph.io.tables import read_table
from clinmorph.plan import make_plan
from clinmorph.results.folder import is_result
from clinmorph.results.saved import SavedResult
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.runtime.thread_limit import limited_threads
from clinmorph.visit import Inputs

if TYPE_CHECKING:
    from clinmorph.change.follow_up import FollowUp

_Path = str | os.PathLike[str]


class Cohort(Mapping[str, SavedResult]):
    """A cohort's results by id: those that its tables hold, so none that failed or was rejected.

    Attributes:
        summary: every row of summary.csv. Measures are numbers, and an empty cell is None.
        changes: likewise the rows of changes.csv, if `follow` wrote one.
    """

    def __init__(self, folder: _Path) -> None:
        self.folder = Path(folder).absolute()
        table = read_table(self.folder / SUMMARY, ["id", "status"])
        self.summary = [{name: _value(name, cell) for name, cell in row.items()} for row in table.rows]
        changes = (
            read_table(self.folder / CHANGES, ["status"]).rows if (self.folder / CHANGES).exists() else []
        )
        self.changes = [{name: _value(name, cell) for name, cell in row.items()} for row in changes]
        usable = (
            row for row in table.rows if row["status"] in ("ok", "check") and row.get("verdict") != "reject"
        )
        self._folders = {row["id"]: Case(row["id"], self.folder).folder_name for row in usable}

    def __getitem__(self, scan_id: str) -> SavedResult:
        return SavedResult(self.folder / self._folders[scan_id])

    def __iter__(self) -> Iterator[str]:
        return iter(self._folders)

    def __len__(self) -> int:
        return len(self._folders)

    def __repr__(self) -> str:
        counts = Counter(
            "rejected" if row.get("verdict") == "reject" else row["status"] for row in self.summary
        )
        return (
            f"<Cohort of {', '.join(f'{n} {word}' for word, n in counts.items())}. See {self.folder / INDEX}>"
        )


def load(folder: _Path) -> SavedResult | Cohort:
    """Open one scan's result folder or a cohort's, of this release or an earlier one.

    Raises:
        InputError: the folder holds neither.
    """
    path = Path(folder)
    return Cohort(path) if not is_result(path) and is_cohorts_output(path) else SavedResult(path)


def register_cohort(
    scans: _Path | Sequence[_Path],
    output: _Path,
    *,
    method: str = "auto",
    refine: bool = False,
    bundle: _Path | Sequence[_Path] | None = None,
    preset: str | None = None,
    to: _Path | None = None,
    labels: _Path | None = None,
    atlas: _Path | None = None,
    space: str | Sequence[str] | None = None,
    parcellation: _Path | Sequence[_Path] | None = None,
    series: str | int | None = None,
    volume: int | None = None,
    orientation: str | None = None,
    to_series: str | int | None = None,
    to_volume: int | None = None,
    labels_series: str | int | None = None,
    labels_volume: int | None = None,
    bids: bool = False,
    device: str = "cpu",
    threads: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Cohort:
    """Register a cohort into `output`, as `clinmorph register` does, and skip what is finished.

    Args:
        scans: one or several folders, BIDS data sets, tables or scans.
        threads: for each worker. The default shares all cores between them.
        workers: local processes. A script that asks for several needs `if __name__ == "__main__":`.

    Raises:
        InputError: the cohort or an option cannot be used. A scan that fails is only listed in `summary`.
    """
    return _run_cohort(as_list(scans), output, locals())


def follow(
    first: ImageSource | Scan,
    second: ImageSource | Scan | None = None,
    output: _Path | None = None,
    *,
    series: str | int | None = None,
    volume: int | None = None,
    second_series: str | int | None = None,
    second_volume: int | None = None,
    orientation: str | None = None,
    bundle: _Path | Sequence[_Path] | None = None,
    atlas: _Path | None = None,
    space: str | Sequence[str] | None = None,
    parcellation: _Path | Sequence[_Path] | None = None,
    device: str = "cpu",
    threads: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> "FollowUp | Cohort":
    """Measure atrophy and find new lesions, as `clinmorph follow` does.

    Args:
        first, second: an earlier and a later scan of one head. `first` alone is a cohort with sessions.
        output: where to save the results. A cohort needs it.
        series, volume: for every scan, unless `second_series` or `second_volume` gives the second's.

    The other keywords are those of `register` and `register_cohort`.

    Raises:
        InputError: a file or an option cannot be used, or two scans show different heads.
        RegistrationError: one of two scans did not register. In a cohort, failures are only listed.
    """
    keywords = dict(locals())
    from clinmorph.change.follow_up import checked_output, follow_pair  # it loads much of SciPy

    def is_cohort(source: object) -> bool:
        return isinstance(source, str | os.PathLike) and not is_one_scan(Path(source))

    if second is None:
        if not isinstance(first, str | os.PathLike) or (os.path.exists(first) and not is_cohort(first)):
            raise InputError(
                "A follow-up needs two scans, or a cohort with sessions. Give the later scan too."
            )
        if second_series is not None or second_volume is not None:
            raise InputError(
                "clinmorph follow takes --second-series and --second-volume for two scans only. "
                "A table can give each scan its own."
            )
        if output is None:
            raise InputError("A cohort needs an output folder.")
        return _run_cohort([first], output, keywords, follow=True)
    if cohort := next(filter(is_cohort, (first, second)), None):
        raise InputError(f"{cohort} is not one scan. Give two scans, or one cohort.")
    if scheduler is not None:
        raise InputError("--scheduler is for a cohort. List the two scans in a table.")
    later = (
        (series if second_series is None else second_series),
        (volume if second_volume is None else second_volume),
    )
    scans = input_of("", first, series, volume, orientation), input_of("second-", second, *later, orientation)
    plan = make_plan(**plan_options(keywords))
    if output is not None:
        checked_output(Path(output), plan, [Inputs(scan).by_role for scan in scans], overwrite)
    pair = follow_pair(scans, plan, progress, threads)
    if output is not None:
        progress("writing", 0.0)
        pair.save(output, overwrite=overwrite)
    return pair


def _run_cohort(scans: list[Any], output: _Path, keywords: dict[str, Any], follow: bool = False) -> Cohort:
    cells = {name: keywords[name] for name in ("series", "volume", "orientation")}
    cells["orientation"] = cells["orientation"] and check_orientation(cells["orientation"])
    running = ("workers", "scheduler", "threads", "bids", "overwrite")
    with limited_threads(keywords["threads"]):
        run.register_cohort(
            [Path(one) for one in scans],
            Path(output),
            choices={column: str(cell) for column, cell in cells.items() if cell not in (None, "")},
            follow=follow,
            **{name: keywords[name] for name in running if name in keywords},
            **plan_options(keywords),
        )
    return Cohort(output)


def _value(column: str, cell: str) -> Any:
    is_measure = column.endswith(("_ml", "_count", "_percent")) or column in ("fit", "coverage")
    try:
        return float(cell) if is_measure else cell or None
    except ValueError:  # an empty cell, or one that the user wrote
        return cell or None
