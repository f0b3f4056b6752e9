"""`clinmorph follow`."""

import os
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from clinmorph.cli.choices import ItsSeries, ItsVolume, Orientation, Overwrite, Series, Volume
from clinmorph.cli.progress import shown_progress
from clinmorph.errors import RegistrationError
from clinmorph.runtime.input_warnings import print_warning


def follow(
    first: Annotated[
        Path, typer.Argument(metavar="FIRST", help="The earlier scan; or alone, a BIDS data set or a table.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The result folder.")],
    second: Annotated[Path | None, typer.Argument(metavar="[SECOND]", help="The later scan.")] = None,
    series: Series = None,
    volume: Volume = None,
    second_series: ItsSeries = None,
    second_volume: ItsVolume = None,
    orientation: Orientation = None,
    bundle: Annotated[list[str] | None, typer.Option(help="As for register. May be repeated.")] = None,
    atlas: Annotated[Path | None, typer.Option(help="A folder from `clinmorph atlas build`.")] = None,
    space: Annotated[list[str] | None, typer.Option(help="As for register, for each visit.")] = None,
    parcellation: Annotated[list[str] | None, typer.Option(help="As for register, for each visit.")] = None,
    device: Annotated[str, typer.Option(help="A PyTorch device, such as cpu or cuda.")] = "cpu",
    threads: Annotated[int | None, typer.Option(min=1, help="Threads a job. Default: all cores.")] = None,
    workers: Annotated[int, typer.Option(min=1, help="Local processes for a cohort.")] = 1,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address, for a cohort.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure atrophy and find new lesions between two visits of one patient.

    In a cohort, it compares the consecutive sessions of each subject and contrast, and writes changes.csv.
    Running it again skips what is finished.

    \b
    Examples:
      clinmorph follow flair_2023.nii.gz flair_2025.nii.gz -o out/p01
      clinmorph follow visits.csv -o out/study --workers 2
    """
    options = dict(locals())
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in `register`
    from clinmorph.cohort import api

    if second is None:
        try:
            cohort = api.follow(**options)
        except KeyboardInterrupt:
            typer.echo("Stopped. Run the same command again to resume.", err=True)
            raise typer.Exit(130) from None
        assert isinstance(cohort, api.Cohort)
        counts = Counter(row["status"] for row in cohort.changes)
        failed = sum(row["status"] == "failed" for row in cohort.summary)
        verdict = f"Pairs: {', '.join(f'{n} {status}' for status, n in counts.items()) or 'none'}."
        verdict += f" Scans that failed: {failed}." * bool(failed) + f" See {output / 'index.html'}"
        if failed or counts["failed"] or not counts:
            raise RegistrationError(verdict)
        typer.echo(verdict)
        return
    with shown_progress() as progress:
        pair = api.follow(**options, progress=progress)
    assert not isinstance(pair, api.Cohort)
    for name, result in (("First", pair.first), ("Second", pair.second)):
        for warning in result.warnings:
            print_warning(f"{name} visit: {warning}")
    if pair.brain_percent is not None:
        typer.echo(f"Brain {pair.brain_percent:+.1f}%, ventricles {pair.ventricles_percent:+.0f}%.")
    if pair.new_lesions is not None:
        found = f"{pair.new_wmh_count}, of {pair.new_wmh_ml:.2f} ml; uncertain: {pair.uncertain_wmh_count}"
        typer.echo(f"New or grown lesions: {found}.")
    quality = pair.quality
    typer.echo(" ".join([f"Quality: {quality.status}.", *quality.reasons, f"See {output / 'report.html'}"]))
