"""`clinmorph evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.choices import Overwrite
from clinmorph.cli.progress import shown_progress


def evaluate(
    results: Annotated[
        list[Path],
        typer.Argument(
            metavar="OUT...", help="Folders from `clinmorph register`, or of another tool's ITK transforms."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")],
    truth: Annotated[
        Path | None,
        typer.Option(
            metavar="COHORT", help="The scans, with any of labels, ventricles, lesions, brain and confidence."
        ),
    ] = None,
    name: Annotated[
        list[str] | None, typer.Option(help="What to call a folder's method. Give one a folder.")
    ] = None,
    atlas: Annotated[
        Path | None, typer.Option(help="An atlas folder. Default: the one that the results hold.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure and compare registrations, with labels or without.

    \b
    Example:
      clinmorph evaluate out/study --truth cohort.csv -o scores
    """
    from clinmorph.evaluation import outputs

    with shown_progress() as progress:
        evaluation, summary = outputs.evaluate(results, output, truth, name or (), atlas, progress, overwrite)
    typer.echo(summary)
    for note in evaluation.notes:
        typer.echo(f"clinmorph: {note}", err=True)
    typer.echo(f"Wrote {output / 'report.html'}")
