"""Register one scan of a cohort into its folder. This is what a worker runs."""

import gc
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

from clinmorph import pipeline
from clinmorph.cohort import records
from clinmorph.cohort.outcome import Outcome
from clinmorph.cohort.records import Record
from clinmorph.cohort.settings import Settings, plan_of
from clinmorph.errors import InputError, RegistrationError
from clinmorph.io.atomic import NoRoomError
from clinmorph.io.cohorts import Case
from clinmorph.io.cohorts.case import SEQUENCES, without_paths
from clinmorph.io.ownership import Output
from clinmorph.results.folder import RECORD, RESULT, files_in, read_result
from clinmorph.results.report import overview, thumbnail
from clinmorph.results.saving import write_result
from clinmorph.visit import Inputs

PICTURES = THUMBNAIL, OVERVIEW = "thumbnail.jpg", "overview.jpg"
_ROLES = {"image": "the scan", "lesions": "the lesion mask", "confidence": "the confidence mask"}
_ROLES |= {name: f"the sequence {name}" for name in SEQUENCES}


@dataclass(frozen=True)
class Job:
    case: Case
    folder: Path
    settings: Settings
    overwrite: bool = False

    @property
    def paths(self) -> dict[str, Path]:
        """The files that are read, by their columns."""
        return {"image": self.case.image, **{k: path for k, path in self.case.files.items() if k in _ROLES}}

    @property
    def inputs(self) -> Inputs:
        images = {kind: self.case.input(kind) for kind in self.paths}
        scan = replace(images.pop("image"), option="--{}")
        lesions, confidence = images.pop("lesions", None), images.pop("confidence", None)
        return Inputs(scan, images, lesions, confidence)

    @property
    def output(self) -> Output:
        return Output(self.folder, "result", self.overwrite)

    @property
    def settings_digest(self) -> str:
        return records.digest([self.settings.digest, self.case.choices])

    def run(self) -> Outcome:
        outcome = attempted(lambda: _register(self, ""), self)
        is_masks_fault = outcome.message.startswith(str(self.case.files.get("lesions")))
        if "lesions" in self.case.optional and is_masks_fault:
            return attempted(lambda: _register(self, f"Left out: {outcome.reasons[0]}"), self)
        return outcome


def earlier_outcome(job: Job) -> tuple[Outcome | None, Record | None]:
    """The outcome of an earlier run that still holds, and its new record if the scan was moved or touched."""
    record, files = records.read_record(job.folder), files_in(job.folder)
    if not record or not files or record.settings != job.settings_digest:
        return None, None
    if not all((job.folder / name).exists() for name in (*files, *PICTURES)):
        return None, None
    try:
        stamp = records.input_stamp(job.paths)
        if stamp != record.input_stamp and records.input_content(job.paths) != record.input_content:
            return None, None
    except OSError:
        return None, None
    outcome = Outcome.of_result(read_result(job.folder), was_skipped=True)
    if changed := tuple(job.output.changed()):
        kept = f"Changed by hand, and kept: {', '.join(changed)}. No volume was measured again."
        outcome = replace(outcome, warnings=(*outcome.warnings, kept), changed=changed)
    is_current = stamp == record.input_stamp or RECORD in changed
    return outcome, None if is_current else replace(record, input_stamp=stamp)


def attempted(work: Callable[[], Outcome], *jobs: Job) -> Outcome:
    """A failure is an outcome. Only a full disk raises, as it would fail every later job too."""
    try:
        return work()
    except NoRoomError:
        raise
    except (InputError, RegistrationError) as error:
        return Outcome("failed", (reduce(_without_paths, jobs, str(error).splitlines()[0]),), str(error))
    except OSError as error:
        reason = f"A file could not be read or written: {error.strerror or type(error).__name__}."
        return Outcome("failed", (reason,), str(error))
    except Exception as error:  # its text may hold anything, so only its kind is stored
        reason = f"An unexpected {type(error).__name__} stopped it. Register it alone to see where."
        return Outcome("failed", (reason,), traceback.format_exception_only(error)[-1].strip())
    finally:
        # Jinja keeps a report's pictures in a reference cycle, and the command line seldom collects those.
        gc.collect(0)


def _register(job: Job, why_no_mask: str) -> Outcome:
    try:
        stamp, content = records.input_stamp(job.paths), records.input_content(job.paths)
    except OSError:  # the reader says it better
        stamp = content = ""
    inputs = replace(job.inputs, lesions=None) if why_no_mask else job.inputs
    result = pipeline.run(inputs, plan_of(job.settings))
    if why_no_mask:
        scan = replace(result.scan, warnings=(*result.scan.warnings, why_no_mask))
        result = replace(result, visit=replace(result.visit, scan=scan))
    with job.output.replacing(marker=RESULT) as partial:
        write_result(result, partial, job.case.id, in_cohort=True)
        (partial / THUMBNAIL).write_bytes(thumbnail(result))
        (partial / OVERVIEW).write_bytes(overview(result))
        Record(job.settings_digest, stamp, content).write(partial / RECORD)
    return Outcome.of_result(read_result(job.folder), was_skipped=False)


def _without_paths(message: str, job: Job) -> str:
    names = {path: _ROLES[kind] for kind, path in job.paths.items()}
    for option, value in job.settings.options.items():
        if isinstance(path := getattr(value, "path", value), Path):
            names |= dict.fromkeys((path, path.resolve()), f"the file of --{option}")
    message = without_paths(message.replace(str(job.folder), job.folder.name), names)
    return message[:1].upper() + message[1:]
