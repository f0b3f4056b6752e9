"""Finished result folders as a BIDS derivatives data set, with the names that fMRIPrep gives."""

import json
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from clinmorph._version import __version__
from clinmorph.atlas.spaces import is_shipped_image
from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.formats import image_stem
from clinmorph.io.tables import read_table, write_rows
from clinmorph.results.folder import BRAIN_MASK, REGIONS, files_in, read_result

FORMAT_VERSION = 1
DESCRIPTION = "dataset_description.json"
_LISTS = ".clinmorph-bids"  # for each result, by its owner's name, the files that came from it
_OUR_FILE = re.compile(r"sub-[a-zA-Z0-9+]+/(ses-[a-zA-Z0-9+]+/)?anat/sub-[\w+.-]+")
_ENTITY = re.compile(r"([a-z]+)-([a-zA-Z0-9+]+)")
_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "run", "echo", "flip", "inv", "mt", "part", "chunk")
_SUFFIXES = ("FLAIR", "T1w", "T2w", "PDw", "T2starw", "UNIT1", "PDT2", "inplaneT1", "inplaneT2", "dwi", "ADC")
_CONTRASTS = {name.lower(): name for name in _SUFFIXES} | {"t1": "T1w", "t2": "T2w", "pd": "PDw"}
_UNKNOWN_CONTRAST = "scan"
_BEFORE_BIDS: dict[str, Any] = {"spaces": (), "parcellations": {}, "sequences": {}}  # an older result's keys


@dataclass(frozen=True)
class Name:
    """A scan's entities, and the contrasts of `scan`, `with1` and so on where their file names tell them."""

    entities: dict[str, str]
    contrasts: dict[str, str]

    @property
    def contrast(self) -> str:
        return self.contrasts.get("scan", _UNKNOWN_CONTRAST)

    @property
    def prefix(self) -> str:
        """The start of each file's path."""
        pairs = {key: f"{key}-{self.entities[key]}" for key in _ENTITIES if key in self.entities}
        return "/".join(
            [*(pairs[key] for key in ("sub", "ses") if key in pairs), "anat", "_".join(pairs.values())]
        )

    @property
    def owner(self) -> str:
        """For a scan registered alone. In a cohort it is the folder's name, which has no dot first."""
        return f".{Path(self.prefix).name}_{self.contrast}"


def name_of(scan_id: str, file_names: Mapping[str, str]) -> Name:
    """An id that is no BIDS name becomes the subject's label, less all but its letters and digits."""
    entities = {match[1]: match[2] for part in scan_id.split("_") if (match := _ENTITY.fullmatch(part))}
    if not scan_id.startswith("sub-") or "sub" not in entities:
        entities = {"sub": _label(scan_id.removeprefix("sub-"))}
    if not entities["sub"]:
        raise InputError(
            f"{scan_id!r} cannot name a BIDS subject, which needs a letter from a to z or a digit."
        )
    found = {role: _contrast(image_stem(Path(name))) for role, name in file_names.items()}
    found["scan"] = found.get("scan") or _contrast(scan_id)
    return Name(entities, {role: contrast for role, contrast in found.items() if contrast})


def name_of_one(folder: Path, file_names: Mapping[str, str]) -> Name:
    """Other file names than BIDS's may hold the patient's, so the output folder then names the subject."""
    stem = image_stem(Path(file_names.get("scan", "scan")))
    if re.match(r"sub-[a-zA-Z0-9]+_", stem):
        return name_of(stem, file_names)
    return name_of(_label(folder.resolve().name.removeprefix("sub-")) or "1", file_names)


def told_apart(names: Mapping[str, Name]) -> dict[str, Name]:
    """Names by id. Scans that differ only in contrast would share their masks' names, so it joins `acq`."""
    counts = Counter(name.prefix.casefold() for name in names.values())
    distinct: dict[str, Name] = {}
    owners: dict[str, str] = {}
    for scan_id, name in names.items():
        if counts[name.prefix.casefold()] > 1:
            name = replace(
                name, entities=name.entities | {"acq": name.entities.get("acq", "") + name.contrast}
            )
        if (other := owners.setdefault(name.prefix.casefold(), scan_id)) != scan_id:
            raise InputError(
                f"The ids {other!r} and {scan_id!r} would get one name in BIDS. "
                "Give ids such as sub-01_run-1 in a table."
            )
        distinct[scan_id] = name
    return distinct


def check_root(root: Path) -> None:
    """Refuse to write into a data set that is someone else's, such as the raw one."""
    if not (root / DESCRIPTION).exists():
        return
    with suppress(OSError, ValueError, LookupError, TypeError):
        if json.loads((root / DESCRIPTION).read_bytes())["GeneratedBy"][0]["Name"] == "clinmorph":
            return
    raise InputError(
        f"{root} is a BIDS data set that clinmorph did not write. "
        f"Choose another output, such as {root / 'derivatives' / 'clinmorph'}."
    )


def check_free(root: Path, name: Name, owner: str | None = None) -> None:
    """Refuse to replace another scan's files: a T1's brain mask has the name of the FLAIR's."""
    taken = next(root.glob(f"{name.prefix}_from-*_xfm.*"), None)
    if taken and not _list_of(root, owner or name.owner).exists():
        raise InputError(
            f"{taken} belongs to another scan. Register one subject's scans in one command, "
            "or choose another output."
        )


def export(root: Path, owner: str, folder: Path, name: Name) -> None:
    """Add the result in `folder` to the data set, once `owner`'s earlier files are withdrawn."""
    check_free(root, name, owner)
    files = {f"{name.prefix}_{ending}": content for ending, content in _contents(folder, name)}
    if not (root / DESCRIPTION).exists():
        description = {"Name": "clinmorph", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        _put(
            root / DESCRIPTION, description | {"GeneratedBy": [{"Name": "clinmorph", "Version": __version__}]}
        )
    # The list comes first, so that a killed run leaves no file that the next one takes for another's.
    _put(_list_of(root, owner), {"format_version": FORMAT_VERSION, "files": list(files)})
    for file, content in files.items():
        _put(root / file, content)


def withdraw(root: Path, owner: str) -> None:
    """Remove what was exported for `owner`."""
    path = _list_of(root, owner)
    try:
        listed = json.loads(path.read_bytes())
        version, files = listed["format_version"], list(filter(_OUR_FILE.fullmatch, listed["files"]))
    except (OSError, ValueError, KeyError, TypeError):
        return
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, which needs a newer clinmorph.")
    for file in files:
        (root / file).unlink(missing_ok=True)
    for parent in Path(files[0]).parents[:-1] if files else ():
        with suppress(OSError):  # it holds more
            (root / parent).rmdir()
    path.unlink()


def _list_of(root: Path, owner: str) -> Path:
    return root / _LISTS / f"{owner}.json"


def _label(text: str) -> str:
    return re.sub(r"[^a-zA-Z0-9]", "", text)


def _contrast(stem: str) -> str | None:
    words = reversed(re.split(r"[\W_]+", stem.lower()))
    return next((_CONTRASTS[word] for word in words if word in _CONTRASTS), None)


def _contents(folder: Path, name: Name) -> Iterator[tuple[str, Any]]:
    """Each file's name after the prefix, with a file to copy, a sidecar's values or a table's rows."""
    result = _BEFORE_BIDS | read_result(folder)
    files = [file for file in files_in(folder) if (folder / file).exists()]
    notes = {"Quality": result["quality"]["status"], "QualityReasons": result["quality"]["reasons"]}
    notes["Warnings"] = result["warnings"]
    for file, ending, sidecar in _renamed(result, name):
        if file in files:
            yield ending + file[file.rindex(".nii.gz" if file.endswith(".gz") else ".") :], folder / file
            if sidecar is not None:
                yield f"{ending}.json", sidecar | notes
    if REGIONS in files:
        table = read_table(folder / REGIONS, ["parcellation", "label", "name"])
        yield "regions.tsv", [table.headers, *([cell or "n/a" for cell in row] for row in table.cells)]
        for parcellation, label in _segmentations(result).items():
            rows = (row for row in table.rows if row["parcellation"] == parcellation and row["label"] != "0")
            names = [[row["label"], row["name"]] for row in rows]
            yield f"seg-{label}_dseg.tsv", [["index", "name"], *names]
    if label_names := result["atlas"].get("label_names"):
        yield "dseg.tsv", [["index", "name"], *label_names.items()]


def _segmentations(result: dict[str, Any]) -> dict[str, str]:
    """Each parcellation's label. A name in another script loses its letters, so it gets a number."""
    numbered = enumerate(result["parcellations"], 1)
    return {name: _label(name) + ("" if name.isascii() and _label(name) else str(n)) for n, name in numbered}


def _renamed(result: dict[str, Any], name: Name) -> Iterator[tuple[str, str, dict[str, Any] | None]]:
    """Every file that a result may have, with its BIDS name and its sidecar."""
    own, image = name.contrast, {"SkullStripped": False}
    spaces = {"atlas": "clinmorph" if is_shipped_image(result["atlas"]["image"]) else "target"}
    spaces |= {space: space for space in result["spaces"]}
    volumes = {"BrainVolumeMl": result.get("brain_ml"), "IntracranialVolumeMl": result.get("intracranial_ml")}
    yield BRAIN_MASK, "desc-brain_mask", {"Type": "Brain", **volumes}
    yield "labels.nii.gz", "dseg", {}
    yield "lesions_in_scan.nii.gz", "label-lesion_mask", {"Type": "Lesion"}
    for parcellation, label in _segmentations(result).items():
        yield f"parcellation_{parcellation}.nii.gz", f"seg-{label}_dseg", {}
    for space, label in spaces.items():
        yield f"scan_in_{space}.nii.gz", f"space-{label}_desc-preproc_{own}", image
        yield f"lesions_in_{space}.nii.gz", f"space-{label}_label-lesion_mask", {"Type": "Lesion"}
        yield f"to_{space}.nii.gz", f"from-{own}_to-{label}_mode-image_xfm", None
        back = "to_scan.nii.gz" if space == "atlas" else f"from_{space}.nii.gz"
        yield back, f"from-{label}_to-{own}_mode-image_xfm", None
    for sequence in result["sequences"]:
        contrast = name.contrasts.get(sequence, _UNKNOWN_CONTRAST)
        is_only_one = contrast != _UNKNOWN_CONTRAST and list(name.contrasts.values()).count(contrast) == 1
        description, origin = ("preproc", contrast) if is_only_one else (sequence, sequence)
        yield f"{sequence}_to_scan.txt", f"from-{origin}_to-{own}_mode-image_xfm", None
        for space, label in (spaces | {"scan": own}).items():
            yield f"{sequence}_in_{space}.nii.gz", f"space-{label}_desc-{description}_{contrast}", image


def _put(path: Path, content: Path | dict[str, Any] | list[Any]) -> None:
    if isinstance(content, list):
        write_rows(path, content[0], content[1:], "\t")
        return
    with whole_file(path) as partial:
        if isinstance(content, dict):
            partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
            return
        try:
            os.link(content, partial)
        except OSError:  # not every file system has hard links
            shutil.copyfile(content, partial)
