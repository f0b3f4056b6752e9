"""Figures as the manual's Markdown tables."""

import statistics
from collections.abc import Iterable, Sequence

from clinmorph.evaluation.statistics import describe

Cells = Iterable[object]


def markdown(header: Sequence[str], rows: Iterable[Cells]) -> str:
    return "\n".join(map(_line, (header, ["---"] * len(header), *rows)))


def print_table(header: Sequence[str], rows: Iterable[Cells]) -> None:
    """Each row is shown as soon as it is measured."""
    print(f"\n{markdown(header, [])}", flush=True)
    for cells in rows:
        print(_line(cells), flush=True)


def _line(cells: Cells) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def mean_and_sd(values: Sequence[float], style: str = ".3f") -> str:
    if not values:
        return "-"
    spread = f" ({statistics.stdev(values):{style.lstrip('+')}})" if len(values) > 1 else ""
    return f"{statistics.fmean(values):{style}}{spread}"


def mean_and_interval(values: Sequence[float], style: str = ".3f") -> str:
    if len(values) < 2:
        return mean_and_sd(values, style)
    mean, low, high = (describe(values)[name] for name in ("mean", "ci95_low", "ci95_high"))
    return f"{mean:{style}} [{low:{style}}, {high:{style}}]"
