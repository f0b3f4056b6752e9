"""The benchmark's rows as Markdown tables."""

import statistics
from collections.abc import Iterable, Sequence

from benchmarks.peers import PEERS
from benchmarks.results import Row

REFERENCE = "greedy"
_HEADER = (
    "Method",
    "Scans",
    "Dice",
    "Dice less Greedy's",
    "95% Hausdorff, mm",
    "Folded %, worst",
    "Seconds",
    "Times as fast as Greedy",
    "Peak GB",
)
LEGEND = (
    "Mean (SD) over scans. Comparisons with Greedy use only the scans that both ran. A failed scan counts as "
    "Dice 0. Seconds are the whole process for clinmorph, and the search alone for the other tools."
)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(cells) + " |" for cells in (header, ["---"] * len(header), *rows))


def mean_and_sd(values: Sequence[float], style: str = ".3f") -> str:
    if not values:
        return "-"
    spread = f" ({statistics.stdev(values):{style.lstrip('+')}})" if len(values) > 1 else ""
    return f"{statistics.fmean(values):{style}}{spread}"


def results_table(rows: Sequence[Row]) -> str:
    """One data set's table, with the methods in the order in which they first appear."""
    reference = {row.id: row for row in rows if row.method == REFERENCE}
    methods = dict.fromkeys(row.method for row in rows)
    return markdown(_HEADER, (_line([row for row in rows if row.method == m], reference) for m in methods))


def _line(rows: list[Row], reference: dict[str, Row]) -> list[str]:
    def column(name: str) -> list[float]:
        return [value for row in rows if (value := getattr(row, name)) is not None]

    method, failures = rows[0].method, sum(bool(row.error) for row in rows)
    pairs = [(row, reference[row.id]) for row in rows if row.id in reference and method != REFERENCE]
    timed = [
        (row.seconds, other.seconds)
        for row, other in pairs
        if row.seconds and other.seconds and row.threads == other.threads
    ]
    seconds, folded, memory = column("seconds"), column("folded_percent"), column("peak_gb")
    timed_count = f", {len(seconds)} timed" if len(seconds) < len(rows) - failures else ""
    return [
        PEERS.get(method, f"`{method}`"),
        f"{len(rows)}" + (f", {failures} failed" if failures else ""),
        mean_and_sd(column("dice")),
        mean_and_sd([row.dice - other.dice for row, other in pairs], "+.3f"),
        mean_and_sd(column("hausdorff95_mm"), ".1f"),
        f"{max(folded):.3f}" if folded else "-",
        mean_and_sd(seconds, ".1f") + timed_count if seconds else "untimed",
        f"{sum(theirs for _, theirs in timed) / sum(ours for ours, _ in timed):.2f}" if timed else "-",
        f"{max(memory):.2f}" if memory else "-",
    ]
