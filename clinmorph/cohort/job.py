"""Register one scan of a cohort into its folder. This is what a worker runs."""

import errno
import gc
import traceback
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from clinmorph import api
from clinmorph.atlas import Atlas
from clinmorph.cohort import records
from clinmorph.cohort.outcome import Outcome
from clinmorph.cohort.settings import Settings, load_once, parcellations_of
from clinmorph.errors import InputError, RegistrationError
from clinmorph.io.atomic import whole_file
from clinmorph.io.cohorts import Case
from clinmorph.io.cohorts.case import SEQUENCES
from clinmorph.results import bids
from clinmorph.results.folder import RESULT, files_in, read_result
from clinmorph.results.report import thumbnail

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_ROLES = {"scan": "the scan", "lesions": "the lesion mask", "confidence": "the confidence mask"}
_ROLES |= {name: f"the sequence {name}" for name in SEQUENCES}


@dataclass(frozen=True)
class Job:
    case: Case
    folder: Path
    settings: Settings

    @property
    def inputs(self) -> dict[str, Path]:
        """The scan's own files, by their roles."""
        return {"scan": self.case.image, **{k: path for k, path in self.case.files.items() if k in _ROLES}}

    @property
    def images(self) -> dict[str, Path]:
        return {role: path for role, path in self.inputs.items() if role in ("scan", *SEQUENCES)}

    @property
    def settings_digest(self) -> str:
        return records.digest([self.settings.digest, self.case.choices])


def earlier_outcome(job: Job) -> Outcome | None:
    """The outcome of an earlier run, if it is plain without reading the scan that nothing has changed."""
    record = records.finished_record(job.folder, job.settings_digest)
    try:
        if record is None or record.input_stamp != records.input_stamp(job.inputs):
            return None
    except OSError:
        return None
    return Outcome.of_result(read_result(job.folder), was_skipped=True)


def run_job(job: Job) -> Outcome:
    """A scan's failure is an outcome. Only a full disk raises, as it would fail every later scan too."""
    outcome = _outcome(job)
    is_masks_fault = outcome.message.startswith(str(job.case.files.get("lesions")))
    if "lesions" in job.case.optional and is_masks_fault:
        unmasked = _outcome(replace(job, case=job.case.without("lesions")))
        return replace(unmasked, warnings=(*unmasked.warnings, f"Left out: {outcome.reasons[0]}"))
    return outcome


def _outcome(job: Job) -> Outcome:
    try:
        return _register(job)
    except (InputError, RegistrationError) as error:
        return Outcome("failed", (_without_paths(str(error).splitlines()[0], job),), str(error))
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise
        reason = f"A file could not be read or written: {error.strerror or type(error).__name__}."
        return Outcome("failed", (reason,), str(error))
    except Exception as error:  # its text may hold anything, so only its kind is stored
        reason = f"An unexpected {type(error).__name__} stopped it. Register it alone to see where."
        return Outcome("failed", (reason,), traceback.format_exception_only(error)[-1].strip())
    finally:
        # Jinja keeps a report's pictures in a reference cycle, and the command line seldom collects those.
        gc.collect(0)


def _register(job: Job) -> Outcome:
    atlas = load_once(job.settings)
    # An input may be away only for now, as on a network drive, so its earlier result is left alone.
    for path in job.inputs.values():
        if not path.exists():
            raise InputError(f"{path} does not exist.")
    stamp, content = _identify(job)
    record = records.finished_record(job.folder, job.settings_digest)
    if record and record.input_content == content:
        replace(record, input_stamp=stamp).save(job.folder)
        return Outcome.of_result(read_result(job.folder), was_skipped=True)

    # Whatever happens next, a result of other inputs or settings must not look like this one's.
    if (job.folder / RESULT).exists() or (job.folder / records.RECORD).exists():
        for name in (RESULT, *files_in(job.folder), records.THUMBNAIL, records.RECORD):
            (job.folder / name).unlink(missing_ok=True)
    bids.withdraw(job.folder.parent, job.folder.name)
    registration = api.register(**_arguments(job, atlas))
    picture = thumbnail(registration)
    registration.save(job.folder)
    with whole_file(job.folder / records.THUMBNAIL) as partial:
        partial.write_bytes(picture)
    records.Record(job.settings_digest, stamp, content, records.outputs_digest(job.folder)).save(job.folder)
    return Outcome.of_result(read_result(job.folder), was_skipped=False)


def _arguments(job: Job, atlas: Atlas | None) -> dict[str, Any]:
    """For `clinmorph.register`. A table's own series and volume come before the command's."""
    case, arguments = job.case, {**job.settings.arguments, **job.case.reader_options()}
    for kind in job.inputs.keys() - job.images.keys():
        arguments[kind] = case.files[kind]
        arguments |= {f"{kind}_{word}": value for word, value in case.reader_options(kind).items()}
    arguments["with_"] = [case.files.get(name) for name in SEQUENCES]
    for word in ("series", "volume"):
        arguments[f"with_{word}"] = [case.reader_options(name).get(word) for name in SEQUENCES]
    return arguments | {"scan": case.image, "atlas": atlas, "parcellation": parcellations_of(job.settings)}


def _identify(job: Job) -> tuple[str, str]:
    try:
        return records.input_stamp(job.inputs), records.input_content(job.inputs)
    except FileNotFoundError:  # a header's data file, which the reader reports better
        return "", ""


def _without_paths(message: str, job: Job) -> str:
    """Paths often hold a patient's name, and the summary may be passed on."""
    names = {str(path): _ROLES[role] for role, path in job.inputs.items()}
    names |= {str(path): f"the file of --{option}" for option, path in job.settings.paths.items()}
    names[str(job.folder)] = "the result folder"
    for path in sorted(names, key=len, reverse=True):
        message = message.replace(path, names[path])
    return message[:1].upper() + message[1:]
