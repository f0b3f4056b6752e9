"""What a run makes of all its results: the regions' table and the lesion maps."""

from collections.abc import Iterator, Sequence

from clinmorph.atlas import Atlas
from clinmorph.cohort.job import Job
from clinmorph.cohort.lesion_maps import LesionMap, map_files, write_lesion_map
from clinmorph.cohort.outcome import Outcome
from clinmorph.io.ownership import Output
from clinmorph.io.tables import read_table, write_rows
from clinmorph.plan import Plan
from clinmorph.results.folder import REGIONS
from clinmorph.results.regions import COLUMNS
from clinmorph.results.saving import layout_of

Results = Sequence[tuple[Job, Outcome]]


def study_files(plan: Plan, jobs: Sequence[Job]) -> list[str]:
    kinds = ["wmh", *["lesion"] * any("lesions" in job.paths for job in jobs)]
    maps = [name for kind in kinds for space in _mapped_spaces(plan) for name in map_files(kind, space)]
    return [REGIONS] * _has_regions(plan) + maps


def write_regions(output: Output, results: Results, plan: Plan) -> bool:
    """False if no result has regions."""
    if not results or not _has_regions(plan):
        return False
    with output.file(REGIONS) as partial:
        write_rows(partial, ["id", *COLUMNS, "status"], _region_rows(results))
    return True


def write_lesion_maps(output: Output, results: Results, plan: Plan) -> list[LesionMap]:
    having = {
        "wmh": [(job.folder, outcome.status) for job, outcome in results if outcome.has_wmh],
        "lesion": [
            (job.folder, outcome.status) for job, outcome in results if outcome.lesions_ml is not None
        ],
    }
    return [
        write_lesion_map(output, kind, scans, space, plan.target)
        for kind, scans in having.items()
        for space in _mapped_spaces(plan)
        if scans and isinstance(plan.target, Atlas)
    ]


def _has_regions(plan: Plan) -> bool:
    return REGIONS in layout_of(plan, ())["files"]


def _mapped_spaces(plan: Plan) -> tuple[str, ...]:
    return (*plan.spaces, "atlas") if isinstance(plan.target, Atlas) else ()


def _region_rows(results: Results) -> Iterator[list[str]]:
    for job, outcome in results:
        for row in read_table(job.folder / REGIONS, COLUMNS).rows:
            yield [job.case.id, *(row[column] for column in COLUMNS), outcome.status]
