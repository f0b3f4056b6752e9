"""The cases of a folder of images and DICOM folders."""

import os
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from clinmorph.io import formats
from clinmorph.io.cohorts.case import COMPANIONS, Case
from clinmorph.io.cohorts.listing import entries_of, is_dicom_folder, is_output


def folder_cases(folder: Path, suffixes: tuple[str, ...], parents: tuple[Path, ...] = ()) -> list[Case]:
    """The scans at any depth. A subfolder's name goes before the ids of the scans in it."""
    entries = entries_of(folder)
    images = [
        path
        for path in entries
        if formats.image_suffix(path) in suffixes and not path.is_dir() and not _is_second_of_pair(path)
    ]
    cases = _with_companions(images)
    parents = (*parents, folder.resolve())
    for child in entries:
        if not child.is_dir() or is_output(child) or child.resolve() in parents:
            continue
        # One that cannot be opened is listed, and fails alone when it is read.
        if not os.access(child, os.R_OK | os.X_OK) or is_dicom_folder(child):
            cases.append(Case(child.name, child))
        else:
            cases += [
                replace(case, id=f"{child.name}_{case.id}") for case in folder_cases(child, suffixes, parents)
            ]
    return cases


def warn_of_subfolders_without_scans(folder: Path, cases: list[Case]) -> None:
    """In a folder of patients' folders, one whose export went wrong must not vanish from the summary."""
    used = {folder / case.image.relative_to(folder).parts[0] for case in cases}
    unused = [
        path for path in entries_of(folder) if path.is_dir() and path not in used and not is_output(path)
    ]
    if unused and any(path.is_dir() for path in used):
        more = f" and {len(unused) - 1} more" if len(unused) > 1 else ""
        warnings.warn(f"No scan was found in {unused[0]}{more}.", stacklevel=2)


def _is_second_of_pair(path: Path) -> bool:
    return formats.image_suffix(path).startswith(".img") and bool(formats.sibling(path, (".hdr", ".hdr.gz")))


def _with_companions(images: list[Path]) -> list[Case]:
    """`x_labels` goes with the scan `x`, or with the only scan `x_something`, whose id is then `x`."""
    companions: dict[str, dict[str, Path]] = defaultdict(dict)
    scans = []
    for path in images:
        owner, _, kind = formats.image_stem(path).rpartition("_")
        if kind.lower() in COMPANIONS:
            companions[owner][kind.lower()] = path
        else:
            scans.append(path)
    scans_by_prefix = defaultdict(list)
    for path in scans:
        scans_by_prefix[formats.image_stem(path).rpartition("_")[0]].append(path)
    stems = {formats.image_stem(path) for path in scans}
    cases, owners = [], set()
    for path in scans:
        stem = formats.image_stem(path)
        prefix = stem.rpartition("_")[0]
        is_only_one = len(scans_by_prefix[prefix]) == 1 and prefix not in stems
        owner = prefix if stem not in companions and prefix in companions and is_only_one else stem
        cases.append(Case(owner or stem, path, companions.get(owner, {})))
        owners.add(owner)
    unowned = [path for owner, files in companions.items() if owner not in owners for path in files.values()]
    if unowned:
        more = f" and {len(unowned) - 1} more" if len(unowned) > 1 else ""
        warnings.warn(
            f"Left out {unowned[0]}{more}: named as a mask or labels, but not of exactly one scan. "
            "List such files in a table to use them.",
            stacklevel=2,
        )
    return cases
