"""The Python interface to a cohort, and to what was saved."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from clinmorph.api import as_list
from clinmorph.cohort import run
from clinmorph.cohort.summary import INDEX, SUMMARY
from clinmorph.io.cohorts import Case
from clinmorph.io.cohorts.listing import is_cohorts_output
from clinmorph.io.inputs import Input
from clinmorph.io.orientation import check_orientation
from clinmorph.io.tables import read_table
from clinmorph.results.folder import is_result
from clinmorph.results.saved import SavedResult
from clinmorph.runtime.thread_limit import limited_threads

_Path = str | os.PathLike[str]


class Cohort(Mapping[str, SavedResult]):
    """A cohort's results by id: those that its tables hold, so none that failed or was rejected.

    Attributes:
        summary: every row of summary.csv. Measures are numbers, and an empty cell is None.
    """

    def __init__(self, folder: _Path) -> None:
        self.folder = Path(folder).absolute()
        table = read_table(self.folder / SUMMARY, ["id", "status"])
        self.summary = [{name: _value(name, cell) for name, cell in row.items()} for row in table.rows]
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
    orientation = orientation and check_orientation(orientation)

    def image(role: str, path: _Path | None, series: str | int | None, volume: int | None) -> Input | None:
        return None if path is None else Input(Path(path), series, volume, f"--{role}-{{}}", orientation)

    cells = {"series": series, "volume": volume, "orientation": orientation}
    with limited_threads(threads):
        run.register_cohort(
            [Path(one) for one in as_list(scans)],
            Path(output),
            choices={column: str(cell) for column, cell in cells.items() if cell not in (None, "")},
            workers=workers,
            scheduler=scheduler,
            threads=threads,
            bids=bids,
            overwrite=overwrite,
            method=method,
            refine=refine,
            bundles=[os.fspath(one) for one in as_list(bundle)],
            preset=preset,
            to=image("to", to, to_series, to_volume),
            labels=image("labels", labels, labels_series, labels_volume),
            atlas=atlas,
            spaces=as_list(space),
            parcellations=as_list(parcellation),
            device=device,
            seed=seed,
        )
    return Cohort(output)


def _value(column: str, cell: str) -> Any:
    is_measure = column.endswith(("_ml", "_count")) or column in ("fit", "coverage")
    try:
        return float(cell) if is_measure else cell or None
    except ValueError:  # an empty cell, or one that the user wrote
        return cell or None
