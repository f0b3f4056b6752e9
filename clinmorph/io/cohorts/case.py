"""One scan of a cohort, and the files that go with it."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.io import Input, formats, read_mask
from clinmorph.io.images import read_labels_on, read_noted_scan
from clinmorph.runtime.input_warnings import Warn

NO_SCAN = "No scan was found in {it}."
COMPANIONS = ("labels", "lesions", "ventricles", "brain", "confidence", "wmh")
# How people name those, in files and in columns. A plain `mask` or `seg` could be any of them.
_KIND_OF = {
    "lesions": re.compile(r"lesions?([_-]?(masks?|roi|seg))?"),
    "labels": re.compile(r"labels?([_-]?map)?"),
    "ventricles": re.compile(r"ventricles?([_-]?mask)?"),
    "brain": re.compile(r"brain([_-]?mask)?"),
    "wmh": re.compile(r"wmh([_-]?(masks?|seg))?"),
    "confidence": re.compile(r"confidence([_-]?mask)?"),
}
SEQUENCES = tuple(f"with{number}" for number in range(1, 10))
# The columns that pick a file's series and volume. Plain `lesions_volume` often holds millilitres.
_COLUMN = {"image": "{}", **{kind: f"{kind}_{{}}_choice" for kind in (*COMPANIONS, *SEQUENCES)}}
CHOICE_COLUMNS = tuple(form.format(word) for form in _COLUMN.values() for word in ("series", "volume"))
_ORIENTATION = re.compile("[LRAPSI]{3}", re.IGNORECASE)  # a column of that name may also say "axial"

# Besides separators and control characters: what would hide a folder, or take a cohort file's name.
_UNSAFE_IN_FOLDER_NAME = re.compile(
    r"[/\\\x00-\x1f\x7f]|^\.|(?<=^summary|^changes)\.(?=csv$)|(?<=^index)\.(?=html$)|(?<=^result)\.(?=json$)"
    r"|(?<=^regions)\.(?=csv$)|(?<=^dataset_description)\.(?=json$)|(?<=^lesion_frequency)_(?=in_)"
    r"|(?<=^review)\.(?=csv$)|(?<=^neighbours)\.(?=js$)|^b(?=ids$)"
    r"|(?<=^wmh_frequency)_(?=in_)" + (r'|[<>:"|?*]|[. ]$' if os.name == "nt" else ""),
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Case:
    """One scan of a cohort.

    Attributes:
        image: a file or a DICOM folder. It may be missing: that is found when it is read.
        files: those of `COMPANIONS` that it has, and with1 and so on.
        fields: the table's other cells that are not empty, such as split and age, by lower-case name.
        optional: those of image and lesions that were only come across, as a zip file among scans is.
            If one cannot be used it is left out and named, and the cohort does not fail.
    """

    id: str
    image: Path
    files: dict[str, Path] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    optional: set[str] = field(default_factory=set)

    @property
    def subject(self) -> str:
        """From a table's column or a BIDS name (`sub-01`). Any other scan is its own subject."""
        return self.fields.get("subject") or self._entity("sub") or self.id

    @property
    def session(self) -> str | None:
        """From a table's column or a BIDS name (`ses-1`)."""
        return self.fields.get("session") or self.fields.get("visit") or self._entity("ses")

    def _entity(self, key: str) -> str | None:
        return next((part for part in self.id.split("_") if re.fullmatch(f"{key}-[a-zA-Z0-9+]+", part)), None)

    @property
    def folder_name(self) -> str:
        """The id, with what cannot stand in a folder's name percent-encoded: `12/20` gives `12%2F20`."""
        return _UNSAFE_IN_FOLDER_NAME.sub(lambda match: f"%{ord(match[0]):02X}", self.id)

    @property
    def choices(self) -> dict[str, str]:
        """The table's series, volume and orientation for this scan and its other files, by column."""
        choices = {name: self.fields[name] for name in CHOICE_COLUMNS if name in self.fields}
        letters = self.fields.get("orientation", "")
        return choices | ({"orientation": letters} if _ORIENTATION.fullmatch(letters) else {})

    def reader_options(self, kind: str = "image") -> dict[str, Any]:
        """One file's `choices`, as arguments of `Input`."""
        columns = {word: _COLUMN[kind].format(word) for word in ("series", "volume")}
        columns["orientation"] = "orientation"
        options = {word: self.choices[column] for word, column in columns.items() if column in self.choices}
        if "volume" not in options:
            return options
        if not options["volume"].isdecimal():
            raise InputError(
                f"The table's {columns['volume']} for {self.image} is not a whole number from 0."
            )
        return {**options, "volume": int(options["volume"])}

    def without(self, kind: str) -> "Case":
        files = {other: path for other, path in self.files.items() if other != kind}
        return replace(self, files=files, optional=self.optional - {kind})

    def read_scan(self, *, warn: Warn | None = None) -> Scan:
        """Here and below, what a reader had to assume goes to `warn`, or else into an InputWarning."""
        return read_noted_scan(self.input("image"), warn)

    def read_labels(
        self, scan: Scan, *, any_grid: bool = False, warn: Warn | None = None
    ) -> np.ndarray | None:
        """The label map on the scan's grid, if the case has one. For `any_grid`, see `io.read_mask`."""
        if "labels" not in self.files:
            return None
        return read_labels_on(self.input("labels"), scan.grid, any_grid=any_grid, warn=warn)

    def read_mask(
        self, kind: str, scan: Scan, *, any_grid: bool = False, warn: Warn | None = None
    ) -> np.ndarray | None:
        """One of its masks, from 0 to 1 on the scan's grid, if it has that."""
        if kind not in self.files:
            return None
        return read_mask(self.input(kind), scan.grid, any_grid=any_grid, warn=warn)

    def input(self, kind: str) -> Input:
        path = self.image if kind == "image" else self.files[kind]
        return Input(path, **self.reader_options(kind), option=f"a cohort table's column {_COLUMN[kind]}")


@dataclass(frozen=True)
class Omission:
    """A subject, an archive or an image that gave no scan.

    Attributes:
        id: its name within the cohort.
        cause: a sentence with `{it}` in place of the path, which is shown but never stored.
    """

    id: str
    path: Path
    cause: str

    @classmethod
    def of_error(cls, name: str, path: Path, error: InputError) -> "Omission":
        return cls(name, path, without_paths(str(error).splitlines()[0], {path: "{it}"}))

    @property
    def message(self) -> str:
        return f"Left out: {self.cause.replace('{it}', str(self.path))}"

    @property
    def reason(self) -> str:
        text = self.cause.replace("{it}", "it")
        return text[:1].upper() + text[1:]


def without_paths(message: str, names: dict[Path, str]) -> str:
    """Paths often hold a patient's name. Each goes, as do those of the files in it and of its other half."""
    stems = {str(path.parent / formats.image_stem(path)): name for path, name in names.items()}
    by_start = stems | {str(path): name for path, name in names.items()}
    starts = "|".join(map(re.escape, sorted(by_start, key=len, reverse=True)))
    return re.sub(rf"({starts})(\S*[^\s.,:;)])?", lambda match: by_start[match[1]], message)


def kind_of(words: str) -> str | None:
    """Which of `COMPANIONS` a name such as `lesion_mask` means."""
    return next((kind for kind, pattern in _KIND_OF.items() if pattern.fullmatch(words.lower())), None)


def id_of(image: Path) -> str:
    return formats.image_stem(Path(os.path.abspath(image)))
