"""The record that says what a scan's folder was made from. It holds only digests."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io.formats import files_of
from clinmorph.results.folder import RECORD

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Record:
    """Digests of the run's settings and of the scan's files.

    `input_stamp` is of the files' sizes and dates. While it holds, their content need not be read.
    """

    settings: str
    input_stamp: str
    input_content: str

    def write(self, path: Path) -> None:
        path.write_text(json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1) + "\n")


def read_record(folder: Path) -> Record | None:
    """None also for format 1, which only an earlier version wrote, so that its result is out of date."""
    try:
        fields = json.loads((folder / RECORD).read_bytes())
        version = fields.pop("format_version")
        if version <= FORMAT_VERSION:
            return Record(**fields) if version == FORMAT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    raise InputError(f"{folder} has record format {version}, which needs a newer clinmorph.")


def input_stamp(inputs: dict[str, Path]) -> str:
    # The change time too: copying a file over another can keep its size and modification time.
    statuses = {role: [file.stat() for file in files_of(path)] for role, path in inputs.items()}
    return digest(
        {
            role: [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in statuses[role]]
            for role in inputs
        }
    )


def input_content(inputs: dict[str, Path]) -> str:
    return digest({role: content_digest(files_of(path)) for role, path in inputs.items()})


def content_digest(files: Iterable[Path]) -> str:
    """Of the files' bytes, not of their names or dates."""
    digests = []
    for path in filter(Path.is_file, files):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digest(sorted(digests))


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
