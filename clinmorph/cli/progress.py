"""Show what a long command is doing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def shown_progress() -> Iterator[Callable[[str, float], None]]:
    """Yield `progress(stage, fraction)`: a bar on a terminal, and one line a stage in a log."""
    if not sys.stderr.isatty():
        stages = {"reading"}

        def log(stage: str, fraction: float) -> None:
            # Bad input is found while reading, and its message should stand alone.
            if stage not in stages:
                stages.add(stage)
                print(f"{stage} ...", file=sys.stderr, flush=True)

        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda stage, fraction: bar.update(task, description=stage, completed=min(fraction, 0.99))
