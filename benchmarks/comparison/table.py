"""The benchmark's rows as Markdown tables."""

import math
import statistics
from collections.abc import Sequence

from benchmarks.comparison.results import Row
from benchmarks.harness.runners import IN_COHORT
from benchmarks.harness.tables import markdown, mean_and_interval, mean_and_sd
from benchmarks.peers import PEERS
from clinmorph.evaluation.statistics import compare, holm

REFERENCE = "greedy"
_TITLES = PEERS | {IN_COHORT: "`auto`, within a cohort"}
_HEADER = (
    "Method",
    "Scans",
    "Dice",
    "Dice less Greedy's",
    "p",
    "95% Hausdorff, mm",
    "Folded %, worst",
    "Seconds",
    "Times as fast as Greedy",
    "Peak GB",
)
LEGEND = (
    "Means over scans, with [95% interval] or (SD). p is that of a paired t-test against Greedy, "
    "with Holm's correction within the table. Comparisons use only the scans that both ran, and the speed is "
    "the median of their ratios. A failed scan counts as Dice 0. Seconds are the whole process for "
    "clinmorph, and the search alone for the other tools."
)


def p_text(p_value: float) -> str:
    return "-" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def results_table(rows: Sequence[Row]) -> str:
    """One data set's table, with the methods in the order in which they first appear."""
    by_method = [[row for row in rows if row.method == m] for m in dict.fromkeys(row.method for row in rows)]
    pairs = [paired(own, rows, REFERENCE) for own in by_method]
    p_values = holm([compare(dice_gains(own), True)["t_test_p"] for own in pairs])
    return markdown(_HEADER, map(_line, by_method, pairs, p_values))


def pair_line(rows: Sequence[Row], first: str, second: str) -> str:
    """One method against another, on the scans that both ran."""
    gains = dice_gains(paired([row for row in rows if row.method == first], rows, second))
    tests = compare(gains, True)
    return (
        f"`{first}` less `{second}`: {mean_and_interval(gains, '+.3f')}, ahead on "
        f"{sum(gain > 0 for gain in gains)} of {len(gains)} scans; paired t-test p "
        f"{p_text(tests['t_test_p'])}, Wilcoxon p {p_text(tests['wilcoxon_p'])}."
    )


def speed_line(rows: Sequence[Row], methods: Sequence[str]) -> str:
    """The methods' speed against Greedy's, over the scans of every set together."""
    ratios = {
        m: _speed_ratios(paired([row for row in rows if row.method == m], rows, REFERENCE)) for m in methods
    }
    return "; ".join(
        f"{_title(method)}: {statistics.median(own):.1f} times as fast as Greedy (median of {len(own)} scans)"
        for method, own in ratios.items()
        if own
    )


def _title(method: str) -> str:
    return _TITLES.get(method, f"`{method}`")


def _speed_ratios(pairs: Sequence[tuple[Row, Row]]) -> list[float]:
    return [
        other.seconds / row.seconds
        for row, other in pairs
        if row.seconds and other.seconds and row.threads == other.threads
    ]


def paired(own: Sequence[Row], rows: Sequence[Row], method: str) -> list[tuple[Row, Row]]:
    others = {(row.dataset, row.id): row for row in rows if row.method == method}
    pairs = ((row, others.get((row.dataset, row.id))) for row in own if row.method != method)
    return [(row, other) for row, other in pairs if other]


def dice_gains(pairs: Sequence[tuple[Row, Row]]) -> list[float]:
    return [row.dice - other.dice for row, other in pairs]


def _line(rows: list[Row], pairs: list[tuple[Row, Row]], p_value: float) -> list[str]:
    def column(name: str) -> list[float]:
        return [value for row in rows if (value := getattr(row, name)) is not None]

    method, failures = rows[0].method, sum(bool(row.error) for row in rows)
    ratios = _speed_ratios(pairs)
    seconds, folded, memory = column("seconds"), column("folded_percent"), column("peak_gb")
    timed_count = f", {len(seconds)} timed" if len(seconds) < len(rows) - failures else ""
    return [
        _title(method),
        f"{len(rows)}" + (f", {failures} failed" if failures else ""),
        mean_and_interval(column("dice")),
        mean_and_interval(dice_gains(pairs), "+.3f"),
        p_text(p_value),
        mean_and_sd(column("hausdorff95_mm"), ".1f"),
        f"{max(folded):.3f}" if folded else "-",
        mean_and_sd(seconds, ".1f") + timed_count if seconds else "untimed",
        f"{statistics.median(ratios):.1f}" if ratios else "-",
        f"{max(memory):.2f}" if memory else "-",
    ]
