"""Register a cohort from the command line, and say how it went."""

from collections import Counter
from pathlib import Path
from typing import Any

import typer

from clinmorph.errors import RegistrationError

_BEST_FIRST = ("ok", "check", "omitted", "failed", "unlisted")


def register_many(sources: list[Path], output: Path, **arguments: Any) -> None:
    """`arguments` go to `register_cohort`."""
    from clinmorph.cohort.run import register_cohort
    from clinmorph.cohort.summary import INDEX

    try:
        outcomes = register_cohort(sources, output, **arguments)
    except KeyboardInterrupt:
        typer.echo("Stopped. Run the same command again to resume.", err=True)
        raise typer.Exit(130) from None
    counts = Counter[str](outcome.status for outcome in outcomes)
    verdict = ", ".join(f"{counts[status]} {status}" for status in _BEST_FIRST if counts[status])
    if skipped := sum(outcome.was_skipped for outcome in outcomes):
        verdict += f" ({skipped} skipped as finished)"
    if rejected := sum(outcome.verdict == "reject" for outcome in outcomes):
        verdict += f"; {rejected} rejected in review"
    if warned := sum(bool(outcome.warnings) for outcome in outcomes):
        verdict += f"; {warned} with warnings"
    verdict += f". See {output / INDEX}"
    if counts["failed"]:
        raise RegistrationError(verdict)
    typer.echo(verdict)
