"""The tables of an evaluation: summaries, paired comparisons, counts, and what was left out."""

import itertools
import math
from collections import Counter
from typing import Any

from clinmorph.atlas import Atlas
from clinmorph.evaluation import statistics
from clinmorph.evaluation.cohort_measures import Evaluation
from clinmorph.evaluation.flowreg_measures import intensity_difference, unit_scaled
from clinmorph.evaluation.measures import LESIONS, MEASURES, OVERLAP, Measure, structure_measure

Record = dict[str, Any]

STATUSES = ("ok", "check", "failed", "missing")
COMPARISON_COLUMNS = (
    *("measure", "method", "against", "pairs", "unpaired", "mean_difference", "ci95_low", "ci95_high"),
    *("share_improved", "t_test_p", "t_test_p_holm", "wilcoxon_p", "wilcoxon_p_holm"),
)


def measures_found(evaluation: Evaluation) -> list[Measure]:
    columns = {column for row in evaluation.rows for column in row.values}
    return [m for m in (*MEASURES, *map(structure_measure, evaluation.structures)) if m.column in columns]


def counts(evaluation: Evaluation) -> dict[str, Counter[str]]:
    return {
        method: Counter(row.status for row in evaluation.rows if row.method == method)
        for method in evaluation.sources
    }


def summaries(evaluation: Evaluation) -> list[Record]:
    """A record for each measure and method. Each repeats the counts, so that none is read without them."""
    tally = counts(evaluation)
    return [
        {
            "measure": measure.column,
            "method": method,
            "scans": len(evaluation.ids),
            "failed": tally[method]["failed"],
            "missing": tally[method]["missing"],
            **statistics.describe(list(evaluation.values(method, measure.column).values())),
        }
        for measure in measures_found(evaluation)
        for method in evaluation.sources
    ]


def comparisons(evaluation: Evaluation) -> list[Record]:
    """Each method against each earlier one. Holm's correction spans all the tests of a family of measures."""
    families: dict[str, list[Record]] = {}
    for measure in measures_found(evaluation):
        for against, method in itertools.combinations(evaluation.sources, 2):
            theirs, ours = (evaluation.values(name, measure.column) for name in (against, method))
            differences = [
                measure.for_comparison(value) - measure.for_comparison(theirs[name])
                for name, value in ours.items()
                if name in theirs
            ]
            record = {"measure": measure.column, "method": method, "against": against}
            families.setdefault(measure.family, []).append(
                record
                | {"unpaired": len(evaluation.ids) - len(differences)}
                | statistics.compare(differences, measure.larger_is_better)
            )
    for records, test in itertools.product(families.values(), ("t_test_p", "wilcoxon_p")):
        for one, corrected in zip(records, statistics.holm([one[test] for one in records]), strict=True):
            one[f"{test}_holm"] = corrected
    return [record for records in families.values() for record in records]


def dice_with_failures_as_zero(evaluation: Evaluation) -> dict[str, float]:
    """Over the scans that have a truth, so that a method gains nothing by failing on the hard ones."""
    dice = {method: evaluation.values(method, "dice") for method in evaluation.sources}
    if not any(dice.values()):
        return {}
    drawn = {name for name, case in evaluation.cases.items() if case.files.keys() & {"labels", "ventricles"}}
    ids = {name for by_id in dice.values() for name in by_id} | (
        drawn - {r.id for r in evaluation.rows if r.values}
    )
    return {method: sum(by_id.values()) / len(ids) for method, by_id in dice.items() if by_id}


def mean_image_differences(evaluation: Evaluation) -> dict[str, float]:
    """FlowReg's intensity-distribution difference as its paper takes it: of the cohort's mean image."""
    return {
        method: intensity_difference(
            mean, unit_scaled(evaluation.atlases[method].image.data), averages.coverage
        )
        for method, averages in evaluation.averages.items()
        if (mean := averages.means().get("image")) is not None
    }


def left_out(evaluation: Evaluation) -> dict[str, list[str]]:
    """The titles of the measures that no scan has, by reason."""
    found, reasons = measures_found(evaluation), dict[str, list[str]]()
    has_atlas = any(isinstance(atlas, Atlas) for atlas in evaluation.atlases.values())
    for measure in (measure for measure in MEASURES if measure not in found):
        lacking = [need for need in measure.needs if not evaluation.truth_kinds & set(need.split(" or "))]
        if measure.needs and not evaluation.cases:
            reason = "no --truth was given"
        elif lacking:
            reason = f"the truth has no {' and no '.join(lacking)} mask"
        elif measure.family == OVERLAP:
            reason = "the atlas's labels and the truth have no structure in common"
        elif measure.family == LESIONS:
            reason = "no result of a FLAIR has a true mask with a lesion"
        elif measure.column == "inverse_error_mm":
            reason = "only one direction of the transforms was given"
        elif "brain" in measure.column and not has_atlas:
            reason = "the target has no brain mask"
        else:
            reason = "the masks are empty, or lie outside the atlas"
        reasons.setdefault(reason, []).append(measure.title)
    return reasons


def number(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def with_spread(centre: float, spread: float, style: str) -> str:
    return number(centre, style) + ("" if math.isnan(spread) else f" ({spread:{style}})")


def markdown(evaluation: Evaluation, records: list[Record]) -> str:
    """Mean (SD) of the main measures, a column for each method, and what a reader must know beside them."""
    tally, cells = counts(evaluation), {(record["measure"], record["method"]): record for record in records}
    methods = list(evaluation.sources)
    rows = [["Mean (SD)", *(method.replace("|", r"\|") for method in methods)], ["---"] * (len(methods) + 1)]
    rows.append(["Scans", *[str(len(evaluation.ids))] * len(methods)])
    rows += [[status.capitalize(), *(str(tally[m][status]) for m in methods)] for status in STATUSES[2:]]
    for measure in (measure for measure in measures_found(evaluation) if measure in MEASURES):
        found = (cells[measure.column, method] for method in methods)
        rows.append(
            [measure.title, *(with_spread(cell["mean"], cell["sd"], measure.style) for cell in found)]
        )
    if any(tally[m]["failed"] or tally[m]["missing"] for m in methods):  # or failing would raise a mean
        strict = dice_with_failures_as_zero(evaluation)
        cells_strict = [number(strict.get(method, math.nan), ".3f") for method in methods]
        rows += [["Dice, with no result as 0", *cells_strict]] if strict else []
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
    reasons = [
        f"- Left out, as {reason}: {'; '.join(titles)}." for reason, titles in left_out(evaluation).items()
    ]
    return "\n".join([*lines, "", *reasons]).rstrip() + "\n"
