"""Register one scan from the command line, and say how it went."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from clinmorph.cli.progress import shown_progress
from clinmorph.errors import RegistrationError
from clinmorph.runtime.input_warnings import print_warning
from clinmorph.runtime.stopwatch import Stopwatch

if TYPE_CHECKING:
    from clinmorph.io import Input
    from clinmorph.results.registration import Registration


def register_one(
    images: dict[str, "Input"],
    output: Path,
    *,
    threads: int | None = None,
    bids: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> "Registration":
    """`images` are by role, and `options` go to `make_plan`. A failed result is written too."""
    watch = Stopwatch()
    with watch.stage("imports"):
        from clinmorph import pipeline
        from clinmorph.plan import make_plan
        from clinmorph.results.saving import check_saving
        from clinmorph.runtime.parallel import set_thread_count
        from clinmorph.visit import Inputs

    if threads:
        set_thread_count(threads)
    with shown_progress() as progress:
        plan = make_plan(**options)
        check_saving(output, plan, images, bids, overwrite)
        sequences = {role: image for role, image in images.items() if role.startswith("with")}
        inputs = Inputs(images["scan"], sequences, images.get("lesions"), images.get("confidence"))
        registration = pipeline.run(inputs, plan, progress)
        registration.seconds.update(watch.seconds)
        progress("writing", 0.0)
        registration.save(output, bids=bids, overwrite=overwrite)
    for warning in registration.warnings:
        print_warning(warning)
    quality, report = registration.quality, output / "report.html"
    if quality.status == "failed":
        raise RegistrationError(
            f"{images['scan'].name} did not register. {' '.join(quality.reasons)} See {report}"
        )
    typer.echo(" ".join([f"Quality: {quality.status}.", *quality.reasons, f"See {report}"]))
    return registration
