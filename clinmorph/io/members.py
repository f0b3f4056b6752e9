"""A file inside a zip, which readers open in place: no run can then leave a patient's files behind."""

import os
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Literal


@dataclass(frozen=True)
class Member:
    """As much of a `Path` as readers use. Messages name the archive. Two members may share a name."""

    archive: zipfile.ZipFile
    entry: zipfile.ZipInfo | None

    @property
    def place(self) -> PurePosixPath:
        return PurePosixPath(self.entry.filename.replace("\\", "/") if self.entry else "")

    @property
    def name(self) -> str:
        return self.place.name

    def is_file(self) -> bool:
        return self.entry is not None

    def with_name(self, name: str) -> "Member":
        members = (Member(self.archive, entry) for entry in self.archive.infolist() if name in entry.filename)
        return next(
            (one for one in members if one.place == self.place.parent / name), Member(self.archive, None)
        )

    def open(self, mode: Literal["rb"]) -> IO[bytes]:
        if self.entry is None:
            raise FileNotFoundError
        return self.archive.open(self.entry)

    def __str__(self) -> str:
        return str(self.archive.filename)


File = Path | Member


@contextmanager
def nameless_file(blocks: Iterable[bytes]) -> Iterator[str]:
    """A path for ITK, which cannot read from memory. On Linux, even a killed process leaves nothing."""
    has_descriptors = os.path.isdir("/proc/self/fd")
    with tempfile.TemporaryFile() if has_descriptors else tempfile.NamedTemporaryFile() as file:
        file.writelines(blocks)
        file.flush()
        yield f"/proc/self/fd/{file.fileno()}" if has_descriptors else file.name
