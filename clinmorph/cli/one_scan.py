"""Register one scan from the command line, and say how it went."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from clinmorph.cli.progress import shown_progress
from clinmorph.errors import RegistrationError
from clinmorph.runtime.input_warnings import print_warning
from clinmorph.runtime.stopwatch import Stopwatch

if TYPE_CHECKING:
    from clinmorph.results.registration import Registration


def register_one(
    scan: Path, output: Path, threads: int | None = None, bids: bool = False, **arguments: Any
) -> "Registration":
    """`arguments` go to `clinmorph.register`. A failed result is written too, so that it can be looked at."""
    watch = Stopwatch()
    with watch.stage("imports"):
        from clinmorph.api import register
        from clinmorph.io.atomic import check_output_folder
        from clinmorph.runtime.parallel import set_thread_count

    check_output_folder(output)
    if bids:
        from clinmorph.results.bids import check_root

        check_root(output)
    if threads:
        set_thread_count(threads)
    with shown_progress() as progress:
        registration = register(scan, progress=progress, **arguments)
        registration.seconds.update(watch.seconds)
        progress("writing", 0.0)
        registration.save(output, bids=bids)
    for warning in registration.warnings:
        print_warning(warning)
    quality, report = registration.quality, output / "report.html"
    if quality.status == "failed":
        raise RegistrationError(f"{scan} did not register. {' '.join(quality.reasons)} See {report}")
    typer.echo(" ".join([f"Quality: {quality.status}.", *quality.reasons, f"See {report}"]))
    return registration
