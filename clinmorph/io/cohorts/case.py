"""One scan of a cohort, and the files that go with it."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.io import formats, read_scan

COMPANIONS = ("labels", "lesions", "ventricles", "brain", "confidence")

# Besides separators and control characters: what would hide a folder, or take a cohort file's name.
_UNSAFE_IN_FOLDER_NAME = re.compile(
    r"[/\\\x00-\x1f\x7f]|^\.|(?<=^summary)\.(?=csv$)|(?<=^index)\.(?=html$)|(?<=^result)\.(?=json$)"
    + (r'|[<>:"|?*]|[. ]$' if os.name == "nt" else ""),
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Case:
    """One scan of a cohort.

    Attributes:
        image: a file or a DICOM folder. It may be missing: that is found when it is read.
        files: those of labels, lesions, ventricles, brain and confidence that it has.
        fields: the table's other cells that are not empty, such as split and age, by lower-case name.
    """

    id: str
    image: Path
    files: dict[str, Path] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)

    @property
    def folder_name(self) -> str:
        """The id, with what cannot stand in a folder's name percent-encoded: `12/20` gives `12%2F20`."""
        return _UNSAFE_IN_FOLDER_NAME.sub(lambda match: f"%{ord(match[0]):02X}", self.id)

    @property
    def choices(self) -> dict[str, str]:
        """The table's series and volume for this scan, as written."""
        return {name: self.fields[name] for name in ("series", "volume") if name in self.fields}

    def reader_options(self) -> dict[str, Any]:
        """`choices` as arguments of `read_scan` and `register`."""
        if "volume" not in self.choices:
            return self.choices
        if not self.choices["volume"].isdecimal():
            raise InputError(f"The table's volume for {self.image} is not a whole number from 0.")
        return {**self.choices, "volume": int(self.choices["volume"])}

    def read_scan(self) -> Scan:
        return read_scan(self.image, **self.reader_options())


def id_of(image: Path) -> str:
    return formats.image_stem(Path(os.path.abspath(image)))
