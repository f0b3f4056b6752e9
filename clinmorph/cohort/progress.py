"""Show how far a cohort is, and how long the rest should take."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from clinmorph.cohort.outcome import Outcome
from clinmorph.io.cohorts import Case


@contextmanager
def shown_progress(done: int, total: int) -> Iterator[Callable[[Case, Outcome], None]]:
    """Yield a function to call as each scan ends: a line a scan, above a bar if this is a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn

    start, registered = time.monotonic(), 0
    columns = SpinnerColumn(), BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}")
    is_terminal = sys.stderr.isatty()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
    task = bar.add_task("starting", total=total, completed=done)

    def report(case: Case, outcome: Outcome) -> None:
        nonlocal done, registered
        done += 1
        # Skipped scans and unreadable files take no time, and would make the estimate too short.
        registered += outcome.has_result and not outcome.was_skipped
        left = ""
        if registered and done < total:
            left = f"About {spell_duration((time.monotonic() - start) / registered * (total - done))} left."
        status = f"{outcome.status}{', from an earlier run' * outcome.was_skipped}."
        cause = outcome.message or " ".join(outcome.reasons)
        words = (f"[{done}/{total}] {case.id}:", status, cause, "" if is_terminal else left)
        line = " ".join(word for word in words if word)
        line += "".join(f"\n  Warning: {warning}" for warning in outcome.warnings)
        print("".join(c for c in line if c.isprintable() or c == "\n"), file=sys.stderr, flush=True)
        bar.update(task, completed=done, description=left)

    if is_terminal:
        with bar:
            yield report
    else:
        yield report


def spell_duration(seconds: float) -> str:
    """Round to what a person needs.

    >>> [spell_duration(seconds) for seconds in (0.2, 200, 7500)]
    ['1 s', '3 min', '2 h 5 min']
    """
    minutes = round(seconds / 60)
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    return f"{minutes} min" if minutes < 90 else f"{minutes // 60} h {minutes % 60} min"
