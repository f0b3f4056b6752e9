"""The record that says what a scan's folder was made from. It is written last, and holds only digests."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path

from clinmorph.cohort.settings import content_digest
from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.formats import files_of
from clinmorph.results.folder import RESULT, files_in

FORMAT_VERSION = 1
RECORD = "made_from.json"
THUMBNAIL = "thumbnail.jpg"


@dataclass(frozen=True)
class Record:
    """Digests of the run's settings, of the scan's files, and of the folder as it was left.

    `input_stamp` is of the files' sizes and dates. While it holds, their content need not be read.
    """

    settings: str
    input_stamp: str
    input_content: str
    outputs: str

    def save(self, folder: Path) -> None:
        with whole_file(folder / RECORD) as partial:
            partial.write_text(
                json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1) + "\n"
            )


def finished_record(folder: Path, settings: str) -> Record | None:
    """The folder's record, if it is of these settings and no result has gone or changed size since."""
    try:
        fields = json.loads((folder / RECORD).read_bytes())
        version = fields.pop("format_version")
        if version <= FORMAT_VERSION:
            record = Record(**fields)
            return record if (record.settings, record.outputs) == (settings, outputs_digest(folder)) else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    raise InputError(f"{folder} has record format {version}, which needs a newer clinmorph.")


def outputs_digest(folder: Path) -> str:
    paths = (folder / name for name in (*files_in(folder), THUMBNAIL))
    sizes = {path.name: path.stat().st_size for path in paths if path.exists()}
    return digest([sizes, content_digest([folder / RESULT])])


def input_stamp(inputs: dict[str, Path]) -> str:
    # The change time too: copying a file over another can keep its size and modification time.
    statuses = {role: [file.stat() for file in files_of(path)] for role, path in inputs.items()}
    return digest(
        {
            role: [
                (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in of_role
            ]
            for role, of_role in statuses.items()
        }
    )


def input_content(inputs: dict[str, Path]) -> str:
    return digest(
        {role: content_digest(filter(Path.is_file, files_of(path))) for role, path in inputs.items()}
    )


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
