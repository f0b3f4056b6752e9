"""Run an evaluation and write its folder."""

import base64
import json
import math
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from clinmorph._version import __version__
from clinmorph.errors import InputError
from clinmorph.evaluation import summary
from clinmorph.evaluation.cohort_measures import Evaluation
from clinmorph.evaluation.gallery import MAP_FILES, draw_figures, figure_names
from clinmorph.evaluation.measures import MEASURES, structure_column
from clinmorph.evaluation.sources import find_sources
from clinmorph.io import write_image
from clinmorph.io.cohorts import list_cohorts, tried
from clinmorph.io.cohorts.listing import is_cohorts_output
from clinmorph.io.ownership import Output
from clinmorph.io.tables import write_table
from clinmorph.pictures.pages import write_page
from clinmorph.results.folder import is_result
from clinmorph.runtime.progress import Progress, no_progress

_TEMPLATE = Path(__file__).parent / "templates" / "evaluation.html"
FORMAT_VERSION = 2
MANIFEST = "evaluation.json"
_TABLES_AND_PAGE = ("metrics.csv", "summary.csv", "summary.md", "comparisons.csv", "report.html")


def evaluate(
    folders: Sequence[Path],
    output: Path,
    truth: Path | None = None,
    names: Sequence[str] = (),
    atlas: Path | None = None,
    progress: Progress = no_progress,
    overwrite: bool = False,
) -> tuple[Evaluation, str]:
    """Write `output`, whole or not at all. Returns the evaluation and its summary in Markdown."""
    cases, omissions = ([], []) if truth is None else tried(*list_cohorts([truth]))
    notes: list[str] = []
    sources = find_sources(folders, names, cases, notes.append)
    is_source = any(output.exists() and output.samefile(folder) for folder in folders)
    if is_source or is_result(output) or is_cohorts_output(output):
        raise InputError(
            f"{output} holds registrations, whose report and summary would be replaced. Choose another."
        )
    inputs = [
        *filter(None, [truth]),
        *(path for case in cases for path in (case.image, *case.files.values())),
    ]
    own = Output(output, "evaluation", overwrite, inputs)
    own.check_replacing(_file_names(_file_stems(sources).values()))
    evaluation = Evaluation(sources, cases, atlas)
    evaluation.notes += [*notes, *(f"Left out of the truth: {one.id}. {one.reason}" for one in omissions)]
    evaluation.run(progress)

    progress("statistics and figures", 1.0)
    with own.replacing(MANIFEST) as partial:
        text = _write(evaluation, partial)
    return evaluation, text


def _file_names(stems: Collection[str]) -> list[str]:
    maps = (f"maps/{name}_{stem}.nii.gz" for name in (*MAP_FILES.values(), "coverage") for stem in stems)
    figures = (f"figures/{name}.{kind}" for name in figure_names(stems) for kind in ("png", "svg"))
    return [MANIFEST, *_TABLES_AND_PAGE, *maps, *figures]


def _write(evaluation: Evaluation, folder: Path) -> str:
    summaries, comparisons = summary.summaries(evaluation), summary.comparisons(evaluation)
    text = summary.markdown(evaluation, summaries)
    _write_metrics(evaluation, folder / "metrics.csv")
    if summaries:
        write_table(folder / "summary.csv", list(summaries[0]), _without_nan(summaries))
    if comparisons:
        write_table(folder / "comparisons.csv", summary.COMPARISON_COLUMNS, _without_nan(comparisons))
    (folder / "summary.md").write_text(text, encoding="utf-8", errors="replace")

    stems = _file_stems(evaluation.sources)
    for method, averages in evaluation.averages.items():
        if maps := {MAP_FILES[kind]: mean for kind, mean in averages.means().items()}:
            for name, values in (maps | {"coverage": averages.coverage}).items():
                write_image(folder / "maps" / f"{name}_{stems[method]}.nii.gz", values, averages.grid)

    facts = {
        "counts": summary.counts(evaluation),
        "dice_with_failures_as_zero": summary.dice_with_failures_as_zero(evaluation),
        "intensity_difference_of_mean_image": summary.mean_image_differences(evaluation),
        "left_out": summary.left_out(evaluation),
        "notes": evaluation.notes,
    }
    write_page(
        folder / "report.html",
        _TEMPLATE,
        scans=len(evaluation.ids),
        statuses=summary.STATUSES,
        troubled=[row for row in evaluation.rows if row.status != "ok"],
        measures=summary.measures_found(evaluation),
        summaries=summaries,
        comparisons=comparisons,
        figures=_write_figures(evaluation, stems, folder / "figures"),
        number=summary.number,
        with_spread=summary.with_spread,
        **facts,
    )
    files = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    manifest = {"format_version": FORMAT_VERSION, "clinmorph": __version__, **facts, "files": files}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")
    return text


def _write_metrics(evaluation: Evaluation, path: Path) -> None:
    found = {column for row in evaluation.rows for column in row.values}
    columns = [
        c for c in (*(m.column for m in MEASURES), "structures_scored", "structures_missed") if c in found
    ]
    for measure in ("dice", "jaccard", "hausdorff95_mm"):
        columns += [structure_column(measure, structure) for structure in evaluation.structures]
    rows = (
        {"id": row.id, "method": row.method, "status": row.status, **row.values} for row in evaluation.rows
    )
    write_table(path, ["id", "method", "status", *columns], rows)


def _write_figures(evaluation: Evaluation, stems: dict[str, str], folder: Path) -> list[tuple[str, str]]:
    """Each figure's title and its PNG as a data URI."""
    folder.mkdir()
    embedded = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # an id in a script that the font lacks
        for name, title, figure in draw_figures(evaluation, stems):
            figure.savefig(folder / f"{name}.png", dpi=120)
            figure.set_layout_engine("none")  # laid out once is enough
            figure.savefig(folder / f"{name}.svg", dpi=120, metadata={"Date": None})
            figure.clear()
            content = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
            embedded.append((title, f"data:image/png;base64,{content}"))
    return embedded


def _file_stems(methods: Iterable[str]) -> dict[str, str]:
    stems = {method: re.sub(r"[^\w.+-]+", "-", method)[:60] for method in methods}
    if len({stem.casefold() for stem in stems.values()}) < len(stems):
        return {method: f"{place}-{stem}" for place, (method, stem) in enumerate(stems.items(), 1)}
    return stems


def _without_nan(records: list[summary.Record]) -> list[summary.Record]:
    return [
        {key: value for key, value in record.items() if not (isinstance(value, float) and math.isnan(value))}
        for record in records
    ]
