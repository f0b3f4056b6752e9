"""Finished result folders as a BIDS derivatives data set, with the names that fMRIPrep gives.

It has a folder of its own, since PyBIDS would take a result's folder such as `sub-01_FLAIR` for a subject's.

Files are hard links to the result's where that is possible, and each image's sidecar holds the quality and
the warnings. A contrast is read from the file's name, or else told from the image, and is `scan` if neither
tells it. BIDS has no names yet for such a scan, the transforms or the regions, so `.bidsignore` lists them.
"""

import json
import os
import re
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib

from clinmorph._version import __version__
from clinmorph.atlas.spaces import is_shipped_image, space_grid
from clinmorph.errors import InputError
from clinmorph.io.atomic import whole_file
from clinmorph.io.cohorts.listing import DATA_SET, DESCRIPTION, is_our_data_set
from clinmorph.io.formats import image_stem
from clinmorph.io.nifti import copy_as_ras
from clinmorph.io.ownership import Output
from clinmorph.io.tables import read_table, write_rows
from clinmorph.results.folder import BRAIN_MASK, REGIONS, files_in, read_result
from clinmorph.results.viewers import FLUID_NAME

_ENTITY = re.compile(r"([a-z]+)-([a-zA-Z0-9+]+)")
_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "run", "echo", "flip", "inv", "mt", "part", "chunk")
_SUFFIXES = ("FLAIR", "T1w", "T2w", "PDw", "T2starw", "UNIT1", "PDT2", "inplaneT1", "inplaneT2", "dwi", "ADC")
_CONTRASTS = {name.lower(): name for name in _SUFFIXES} | {"t1": "T1w", "t2": "T2w", "pd": "PDw"}
_UNKNOWN_CONTRAST = "scan"
# Diffusion images lie in a folder of their own, and one without its gradients is a trace.
_DIFFUSION = {"dwi": "trace", "ADC": "ADC"}
_ABOUT = {
    DESCRIPTION: json.dumps(
        {
            "Name": "clinmorph",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "clinmorph", "Version": __version__}],
        },
        indent=1,
    ),
    ".bidsignore": f"# BIDS has no names for these yet.\n*_xfm.*\n*_regions.tsv\n*_{_UNKNOWN_CONTRAST}.*",
}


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
        folders = [DATA_SET, *(pairs[key] for key in ("sub", "ses") if key in pairs), "anat"]
        return "/".join([*folders, "_".join(pairs.values())])

    def completed(self, result: dict[str, Any]) -> "Name":
        """With the contrasts that were told from the images, where the files' names tell none."""
        told = {role: one.get("contrast") for role, one in {"scan": result, **result["sequences"]}.items()}
        return replace(
            self, contrasts={r: one for r, one in told.items() if one in _SUFFIXES} | self.contrasts
        )

    @property
    def owner(self) -> str:
        """For a scan registered alone. In a cohort it is the folder's name, which has no dot first."""
        return f".{Path(self.prefix).name}_{self.contrast}"


def name_of(scan_id: str, paths: Mapping[str, Path]) -> Name:
    """An id that is no BIDS name becomes the subject's label, less all but its letters and digits."""
    entities = {match[1]: match[2] for part in scan_id.split("_") if (match := _ENTITY.fullmatch(part))}
    if not scan_id.startswith("sub-") or "sub" not in entities:
        entities = {"sub": _label(scan_id.removeprefix("sub-"))}
    if not entities["sub"]:
        raise InputError(
            f"{scan_id!r} cannot name a BIDS subject, which needs a letter from a to z or a digit."
        )
    found = {role: _contrast(image_stem(path)) for role, path in paths.items() if role.startswith("with")}
    found["scan"] = _contrast(_scan_stem(paths)) or _contrast(scan_id)
    return Name(entities, {role: contrast for role, contrast in found.items() if contrast})


def name_of_one(folder: Path, paths: Mapping[str, Path]) -> Name:
    """Other file names than BIDS's may hold the patient's, so the output folder then names the subject."""
    stem = _scan_stem(paths)
    if re.match(r"sub-[a-zA-Z0-9]+_", stem):
        return name_of(stem, paths)
    return name_of(_label(folder.resolve().name.removeprefix("sub-")) or "1", paths)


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


def has_data_set(root: Path) -> bool:
    """Release 0.1.0 wrote it among the results."""
    return is_our_data_set(root / DATA_SET) or is_our_data_set(root)


def check_root(root: Path, inputs: Iterable[Path]) -> None:
    """Refuse to write into a data set that is someone else's, such as the raw one."""
    if os.path.lexists(root / DESCRIPTION) and not is_our_data_set(root):
        raise InputError(
            f"{root} is a BIDS data set that clinmorph did not write. "
            f"Choose another output, such as {root / 'derivatives' / 'clinmorph'}."
        )
    own = root / DATA_SET
    has_inputs = any(path.resolve().is_relative_to(own.resolve()) for path in inputs)
    if not is_our_data_set(own) and (os.path.lexists(own / DESCRIPTION) or has_inputs):
        raise InputError(f"{own} holds a data set that clinmorph did not write. Choose another output.")


def file_names(result: dict[str, Any], name: Name) -> list[str]:
    """What `Export.write` gives, from a result.json or the part of it that is known beforehand."""
    return [file for file, _ in _contents(Path(), result, name)]


@dataclass(frozen=True)
class Export:
    """The files in the data set of the output `root` that come from the result in `folder`."""

    root: Path
    owner: str
    folder: Path
    overwrite: bool = False

    @property
    def output(self) -> Output:
        """A file that was edited through its hard link may go, as the edit stays in the result."""
        output = Output(self.root, f"bids/{self.owner}", self.overwrite)
        if not (changed := output.changed()):
            return output
        kept = [path.lstat() for name in files_in(self.folder) if (path := self.folder / name).exists()]
        links = [n for n in changed if any(os.path.samestat((self.root / n).lstat(), one) for one in kept)]
        return replace(output, spare=links)

    def write(self, name: Name) -> None:
        for file, text in _ABOUT.items():
            if not (self.root / DATA_SET / file).exists():  # it is never replaced, as users add to it
                _write_text(text, self.root / DATA_SET / file)
        with self.output.replacing() as scratch:
            for file, write in _contents(self.folder, read_result(self.folder), name):
                (scratch / file).parent.mkdir(parents=True, exist_ok=True)
                write(scratch / file)


def _scan_stem(paths: Mapping[str, Path]) -> str:
    return image_stem(paths.get("image") or paths.get("scan") or Path("scan"))


def _label(text: str) -> str:
    return re.sub(r"[^a-zA-Z0-9]", "", text)


def _contrast(stem: str) -> str | None:
    words = reversed(re.split(r"[\W_]+", stem.lower()))
    return next((_CONTRASTS[word] for word in words if word in _CONTRASTS), None)


def _contents(
    folder: Path, result: dict[str, Any], name: Name
) -> Iterator[tuple[str, Callable[[Path], None]]]:
    """Each file's name, and the function that writes it."""
    quality = result.get("quality", {})
    notes = {"Quality": quality.get("status"), "QualityReasons": quality.get("reasons")}
    notes["Warnings"] = result.get("warnings")
    name = name.completed(result)
    for file, ending, sidecar in _renamed(result, name):
        if file not in result["files"]:
            continue
        start, _, suffix = f"{name.prefix}_{ending}".rpartition("_")
        if suffix in _DIFFUSION:
            start, suffix = start.replace("/anat/", "/dwi/"), _DIFFUSION[suffix]
        space = next((one for one in result["spaces"] if file.endswith(f"_in_{one}.nii.gz")), None)
        # TemplateFlow, which BIDS names its spaces after, stores each as RAS. FSL does not.
        is_flipped = space and nib.aff2axcodes(space_grid(space).affine) != ("R", "A", "S")
        extension = file[file.rindex(".nii.gz" if file.endswith(".gz") else ".") :]
        yield f"{start}_{suffix}{extension}", partial(copy_as_ras if is_flipped else _link, folder / file)
        if sidecar is not None:
            text = json.dumps(sidecar | notes, indent=1)
            yield f"{start}_{suffix}.json", partial(_write_text, text)
    if REGIONS in result["files"]:
        yield f"{name.prefix}_regions.tsv", partial(_write_regions, folder)
        for parcellation, label in _segmentations(result).items():
            yield f"{name.prefix}_seg-{label}_dseg.tsv", partial(_write_region_names, folder, parcellation)
    if label_names := result["atlas"]["label_names"]:
        yield f"{name.prefix}_dseg.tsv", partial(_write_names, label_names)
        if "segmentation.nii.gz" in result["files"]:
            yield f"{name.prefix}_desc-segmented_dseg.tsv", partial(_write_names, FLUID_NAME | label_names)


def _segmentations(result: dict[str, Any]) -> dict[str, str]:
    """Each parcellation's label. A name in another script loses its letters, so it gets a number."""
    numbered = enumerate(result["parcellations"], 1)
    return {name: _label(name) + ("" if name.isascii() and _label(name) else str(n)) for n, name in numbered}


def _renamed(result: dict[str, Any], name: Name) -> Iterator[tuple[str, str, dict[str, Any] | None]]:
    """Every file that a result may have, with its BIDS name and its sidecar."""
    own = name.contrast
    spaces = {"atlas": "clinmorph" if is_shipped_image(result["atlas"]["image"]) else "target"}
    spaces |= {space: space for space in result["spaces"]}
    volumes = {"BrainVolumeMl": result.get("brain_ml"), "IntracranialVolumeMl": result.get("intracranial_ml")}
    yield BRAIN_MASK, "desc-brain_mask", {"Type": "Brain", **volumes}
    yield "labels.nii.gz", "dseg", {}
    yield "segmentation.nii.gz", "desc-segmented_dseg", {}
    yield "wmh.nii.gz", "label-WMH_mask", {"Type": "Lesion"}
    yield "wmh_probability.nii.gz", "label-WMH_probseg", {}
    yield "lesions_in_scan.nii.gz", "label-lesion_mask", {"Type": "Lesion"}
    for parcellation, label in _segmentations(result).items():
        yield f"parcellation_{parcellation}.nii.gz", f"seg-{label}_dseg", {}
    for space, label in spaces.items():
        lesion = {"Type": "Lesion", **_reference(space, label)}
        image = {"SkullStripped": result.get("scan", {}).get("skull_stripped"), **_reference(space, label)}
        yield f"scan_in_{space}.nii.gz", f"space-{label}_desc-preproc_{own}", image
        yield f"wmh_in_{space}.nii.gz", f"space-{label}_label-WMH_mask", lesion
        yield f"lesions_in_{space}.nii.gz", f"space-{label}_label-lesion_mask", lesion
        yield f"to_{space}.nii.gz", f"from-{own}_to-{label}_mode-image_xfm", None
        back = "to_scan.nii.gz" if space == "atlas" else f"from_{space}.nii.gz"
        yield back, f"from-{label}_to-{own}_mode-image_xfm", None
    for sequence, about in result["sequences"].items():
        contrast = name.contrasts.get(sequence, _UNKNOWN_CONTRAST)
        is_only_one = contrast != _UNKNOWN_CONTRAST and list(name.contrasts.values()).count(contrast) == 1
        description, origin = ("preproc", contrast) if is_only_one else (sequence, sequence)
        yield f"{sequence}_to_scan.txt", f"from-{origin}_to-{own}_mode-image_xfm", None
        for space, label in (spaces | {"scan": own}).items():
            image = {"SkullStripped": about.get("skull_stripped"), **_reference(space, label)}
            yield f"{sequence}_in_{space}.nii.gz", f"space-{label}_desc-{description}_{contrast}", image


def _reference(space: str, label: str) -> dict[str, str]:
    """BIDS asks what each space is that is no standard one. A path could name the patient."""
    if space == "atlas":
        return {"SpatialReference": f"urn:clinmorph:{'atlas' if label == 'clinmorph' else 'target'}"}
    return {"SpatialReference": "orig"} if space == "scan" else {}


def _write_text(text: str, path: Path) -> None:
    with whole_file(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def _write_names(names: Mapping[Any, str], path: Path) -> None:
    write_rows(path, ["index", "name"], names.items(), "\t")


def _write_regions(folder: Path, path: Path) -> None:
    table = read_table(folder / REGIONS, ["parcellation", "label", "name"])
    write_rows(path, table.headers, ([cell or "n/a" for cell in row] for row in table.cells), "\t")


def _write_region_names(folder: Path, parcellation: str, path: Path) -> None:
    rows = read_table(folder / REGIONS, ["parcellation", "label", "name"]).rows
    own = (row for row in rows if row["parcellation"] == parcellation and row["label"] != "0")
    _write_names({row["label"]: row["name"] or "n/a" for row in own}, path)


def _link(source: Path, path: Path) -> None:
    try:
        os.link(source.resolve(), path)
    except OSError:  # not every file system has hard links
        shutil.copyfile(source, path)
