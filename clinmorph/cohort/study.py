"""What a run makes of all its results: the regions' table, the lesion maps and the BIDS data set."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from clinmorph.atlas import Atlas
from clinmorph.atlas.spaces import SPACES
from clinmorph.cohort.job import Job
from clinmorph.cohort.lesion_maps import LesionMap, write_lesion_map
from clinmorph.cohort.outcome import Outcome
from clinmorph.io.tables import read_table, write_rows
from clinmorph.results import bids
from clinmorph.results.folder import REGIONS, files_in
from clinmorph.results.regions import COLUMNS

_MAP = "lesion_frequency_in_{}"
STUDY_FILES = (
    REGIONS,
    *(_MAP.format(space) + extension for space in ("atlas", *SPACES) for extension in (".nii.gz", ".png")),
)

Results = Sequence[tuple[Job, Outcome]]


def remove_study(output: Path) -> None:
    """Until a run ends, an earlier one's table and maps must not pass for its own."""
    for name in STUDY_FILES:
        (output / name).unlink(missing_ok=True)


def write_regions(output: Path, results: Results) -> bool:
    """False if no result has regions."""
    tabled = [(job, outcome) for job, outcome in results if REGIONS in files_in(job.folder)]
    if tabled:
        write_rows(output / REGIONS, ["id", *COLUMNS, "status"], _region_rows(tabled))
    return bool(tabled)


def write_lesion_maps(output: Path, results: Results, atlas: Atlas | None) -> list[LesionMap]:
    """Only for a run with a space or a parcellation, as every mask has to be read again."""
    jobs = [job for job, outcome in results if outcome.lesions_ml is not None]
    if atlas is None or not jobs or not jobs[0].settings.uses_links:
        return []
    folders, spaces = [job.folder for job in jobs], (*jobs[0].settings.arguments.get("space", ()), "atlas")
    return [write_lesion_map(output / _MAP.format(space), folders, space, atlas) for space in spaces]


def bids_names(output: Path, jobs: Sequence[Job]) -> dict[str, bids.Name]:
    """By id. It refuses what BIDS cannot name, before any scan is registered."""
    bids.check_root(output)
    names = {
        job.case.id: bids.name_of(job.case.id, {role: path.name for role, path in job.images.items()})
        for job in jobs
    }
    return bids.told_apart(names)


def write_bids(output: Path, results: Results, names: dict[str, bids.Name]) -> None:
    for job, _ in results:  # all of them first, as one scan may take over another's name
        bids.withdraw(output, job.folder.name)
    for job, _ in results:
        bids.export(output, job.folder.name, job.folder, names[job.case.id])


def _region_rows(results: Results) -> Iterator[list[str]]:
    for job, outcome in results:
        rows = read_table(job.folder / REGIONS, COLUMNS).cells
        yield from ([job.case.id, *row, outcome.status] for row in rows)
