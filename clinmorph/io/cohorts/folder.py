"""The cases of a folder of images, DICOM folders and zipped exports."""

import os
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from clinmorph.io import formats
from clinmorph.io.archives import holds_scan
from clinmorph.io.cohorts.case import NO_SCAN, Case, Omission, kind_of
from clinmorph.io.cohorts.listing import entries_of, is_dicom_folder, is_dicom_image, is_output

Masks = dict[str, dict[str, Path]]  # by the name of their scan, then by kind
_UNKNOWN_MASK = re.compile(r"(^|[_-])(masks?|d?seg|segmentation|roi|voi)$", re.IGNORECASE)
_AMONG_RESULTS = "{it} holds results of clinmorph. List the scans that lie among them in a table."
_WHICH_MASK = "{it} is named as a mask or labels, but not as what. List it in a table to use it."


def folder_entries(folder: Path) -> list[Case | Omission]:
    """Pictures are scans only where there is nothing else."""
    entries = _search(folder, formats.VOLUME_SUFFIXES)
    cases = [entry for entry in entries if isinstance(entry, Case)]
    if any(not case.optional or holds_scan(case.image) for case in cases):
        return entries
    return _search(folder, formats.PICTURE_SUFFIXES)


def archive_entry(path: Path, name: str) -> Case | Omission:
    if formats.archive_suffix(path) != ".zip":
        return Omission(path.name, path, "{it} is an archive, and only zip files are read. Unpack it.")
    if _owner_and_kind(name)[1]:
        return Omission(path.name, path, "{it} is named as a mask or labels. List it in a table to use it.")
    return Case(name, path, optional={"image"})


def _search(folder: Path, suffixes: tuple[str, ...], parents: tuple[Path, ...] = ()) -> list[Case | Omission]:
    """At any depth. A subfolder's name goes before the ids of the scans in it."""
    paths = entries_of(folder)
    found = _of_files([path for path in paths if not path.is_dir()], suffixes)
    parents = (*parents, folder.resolve())
    for child in paths:
        if not child.is_dir() or child.resolve() in parents:
            continue
        if is_output(child):  # a user's own images here are more often made from the results than scans
            inside = _search(child, suffixes, parents)
            if is_dicom_folder(child) or any(
                isinstance(e, Case) or e.cause == _AMONG_RESULTS for e in inside
            ):
                found.append(Omission(child.name, child, _AMONG_RESULTS))
            continue
        # One that cannot be opened is listed, and fails alone when it is read.
        if not os.access(child, os.R_OK | os.X_OK) or is_dicom_folder(child):
            found.append(Case(child.name, child))
            continue
        inside = _search(child, suffixes, parents)
        if not any(isinstance(entry, Case) for entry in inside):
            found.append(Omission(child.name, child, NO_SCAN))
            inside = [entry for entry in inside if isinstance(entry, Omission) and not entry.path.is_dir()]
        for entry in inside:
            found.append(
                replace(entry, id=f"{child.name}{'_' if isinstance(entry, Case) else '/'}{entry.id}")
            )
    return found


def _of_files(files: list[Path], suffixes: tuple[str, ...]) -> list[Case | Omission]:
    scans, others = [], []
    masks: Masks = defaultdict(dict)
    for path in files:
        is_voi = path.suffix.lower() == ".voi"  # MRIcron's lesion drawing, often named as its scan is
        stem = path.stem if is_voi else formats.image_stem(path)
        owner, kind = _owner_and_kind(stem)
        owner, kind = (stem, "lesions") if is_voi and not kind else (owner, kind)
        if formats.is_second_of_pair(path):
            continue
        if formats.image_suffix(path) not in suffixes and not is_voi:
            others += _other_entry(path)
        elif kind:
            if twin := masks[owner].get(kind):
                others.append(Omission(twin.name, twin, "{it} has the name of another mask, which is used."))
            masks[owner][kind] = path
        elif _UNKNOWN_MASK.search(stem):
            others.append(Omission(path.name, path, _WHICH_MASK))
        else:
            scans.append(path)
    cases = _with_masks(scans, masks)
    for entry in others:
        if isinstance(entry, Case):
            entry.files.update(masks.pop(entry.id, {}))
    why = "{it} is named as a mask or labels, but not of exactly one scan. List it in a table to use it."
    unowned = [Omission(path.name, path, why) for files in masks.values() for path in files.values()]
    return [*cases, *others, *unowned]


def _owner_and_kind(stem: str) -> tuple[str, str | None]:
    """`a_flair_lesion_mask` gives `a_flair` and `lesions`. In `whole-brain`, the hyphen joins one name."""
    starts = [0, *(match.end() for match in re.finditer(r"_|[- .](?!brain$)", stem, re.IGNORECASE))]
    found = ((stem[: max(start - 1, 0)], kind_of(stem[start:])) for start in starts)
    return next((pair for pair in found if pair[1]), (stem, None))


def _other_entry(path: Path) -> list[Case | Omission]:
    if formats.archive_suffix(path):
        return [archive_entry(path, formats.image_stem(path))]
    if formats.image_suffix(path) in formats.PICTURE_SUFFIXES:
        why = "{it} is a picture, among 3D scans."
    elif path.name.lower().endswith(formats.UNREAD_SUFFIXES):
        why = "{it} is in a format that is not read. Convert it to NIfTI."
    elif _owner_and_kind(path.stem)[1] and path.suffix.lower() in (".roi", ".mat", ".obj", ".xml"):
        why = "{it} is a mask in a format that is not read. Convert it to NIfTI."
    elif is_dicom_image(path):
        why = "{it} is a DICOM file among other scans. Put its series in a folder of its own."
    else:
        return []
    return [Omission(path.name, path, why)]


def _with_masks(scans: list[Path], masks: Masks) -> list[Case]:
    """`x_labels` goes with the scan `x`, or with the only scan `x_something`, whose id is then `x`.

    A plain `lesions` goes with the folder's only scan. Masks that found a scan are taken out of `masks`.
    """
    scans_by_prefix = defaultdict(list)
    for path in scans:
        scans_by_prefix[formats.image_stem(path).rpartition("_")[0]].append(path)
    stems = {formats.image_stem(path) for path in scans}
    cases = []
    for path in scans:
        stem = formats.image_stem(path)
        prefix = stem.rpartition("_")[0]
        is_only_one = len(scans_by_prefix[prefix]) == 1 and prefix not in stems
        owner = prefix if stem not in masks and prefix in masks and is_only_one else stem
        unnamed = masks.pop("", {}) if len(scans) == 1 else {}
        cases.append(Case(owner or stem, path, unnamed | masks.pop(owner, {})))
    return cases
