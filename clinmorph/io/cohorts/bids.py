"""The cases of a BIDS data set."""

import re
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib

from clinmorph.geometry import Grid
from clinmorph.io import formats, placement
from clinmorph.io.cohorts.case import NO_SCAN, Case, Omission, id_of
from clinmorph.io.cohorts.folder import archive_entry
from clinmorph.io.cohorts.listing import entries_of
from clinmorph.io.tables import is_filled, read_table

_CONTRASTS = ("T1w", "T2w", "FLAIR", "PDw", "T2starw", "inplaneT1", "inplaneT2")
# In any case: other anatomical contrasts, and the names that converters give against the standard.
_ALSO_TRIED = (*map(str.lower, _CONTRASTS), "unit1", "pdt2", "flash", "t1", "t2", "pd", "t2star", "mprage")
_LESION_MASK = re.compile(r"(_(label|desc)-(l|[^_]*lesion[^_]*))_(.*_)?(roi|mask|dseg|seg)$|_lesions?$", re.I)
_NOT_MAGNITUDE = re.compile(r"_part-(phase|real|imag)_")


def bids_entries(root: Path) -> list[Case | Omission]:
    """Nothing, unless a subject has an anatomical scan where BIDS puts it."""
    subjects = [path for path in entries_of(root) if path.name.startswith("sub-") and path.is_dir()]
    found = {subject: list(_of_subject(subject, root)) for subject in subjects}
    if not any(isinstance(entry, Case) for entries in found.values() for entry in entries):
        return []
    participants = _participants(root)
    listed = [entry for entries in found.values() for entry in entries]
    for path in entries_of(root):
        name = path.relative_to(root).as_posix()
        if formats.archive_suffix(path) and path.name.startswith("sub-"):
            listed.append(archive_entry(path, id_of(path)))
        elif formats.archive_suffix(path) or formats.image_suffix(path) in formats.VOLUME_SUFFIXES:
            listed.append(Omission(name, path, "{it} is not in a subject's anat folder."))
    for case in listed:
        if isinstance(case, Case):
            row = participants.get(case.id.split("_")[0], {})
            case.fields.update({k: v for k, v in row.items() if k not in ("subject", "session", "visit")})
    present = {path.name.partition(".")[0] for path in entries_of(root)}
    absent = "{it} is in participants.tsv, but has no folder."
    return listed + [Omission(name, root / name, absent) for name in participants if name not in present]


def _participants(root: Path) -> dict[str, dict[str, str]]:
    if not (root / "participants.tsv").is_file():
        return {}
    rows = read_table(root / "participants.tsv", ["participant_id"]).rows
    return {
        f"sub-{row['participant_id'].removeprefix('sub-')}": {k: v for k, v in row.items() if is_filled(v)}
        for row in rows
    }


def _of_subject(subject: Path, root: Path) -> Iterator[Case | Omission]:
    sessions = sorted(path for path in subject.glob("ses-*") if path.is_dir())
    for folder in [subject, *sessions]:
        entries = _of_anat(folder / "anat", root)
        yield from entries
        has_scan = any(isinstance(entry, Case) for entry in entries)
        if not has_scan and (folder != subject or not sessions):
            yield Omission(folder.relative_to(root).as_posix(), folder, NO_SCAN)
        for path in sorted(filter(formats.archive_suffix, folder.glob("[!.]*"))):
            yield Omission(path.relative_to(root).as_posix(), path, "{it} is an archive. Unpack it.")


def _of_anat(folder: Path, root: Path) -> list[Case | Omission]:
    cases, masks, unused = [], [], {}
    for path in entries_of(folder) if folder.is_dir() else []:
        contrast = id_of(path).rpartition("_")[2]
        if formats.image_suffix(path) not in (".nii", ".nii.gz") or not path.name.startswith("sub-"):
            if formats.image_suffix(path) or formats.archive_suffix(path) or path.is_dir():
                unused[path] = "{it} is not a NIfTI file named as BIDS asks."
        elif _LESION_MASK.search(id_of(path)):
            masks.append(path)
        elif _NOT_MAGNITUDE.search(path.name):
            unused[path] = "{it} is not a magnitude image."
        elif contrast.lower() in _ALSO_TRIED:
            cases.append(Case(id_of(path), path, optional=set() if contrast in _CONTRASTS else {"image"}))
        else:
            unused[path] = "{it} is not named as an anatomical scan. List it in a table to register it."
    for case in cases:
        fitting = [mask for mask in masks if _share_a_grid(mask, case.image)]
        if len(fitting) == 1:
            case.files["lesions"] = fitting[0]
            case.optional.add("lesions")
    for mask in masks:
        if not any(mask in case.files.values() for case in cases):
            unused[mask] = "{it} is not the only lesion mask on any scan's grid. Pair them in a table."
    return [*cases, *(Omission(path.relative_to(root).as_posix(), path, why) for path, why in unused.items())]


def _share_a_grid(first: Path, second: Path) -> bool:
    """By their headers alone: BIDS names do not say which scan a mask was drawn on."""
    try:
        images = [nib.load(path) for path in (first, second)]
        return placement.is_on(*(Grid(image.shape[:3], image.affine) for image in images))  # type: ignore[attr-defined]
    except Exception:  # reading the scan will say what is wrong with it
        return False
