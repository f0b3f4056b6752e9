"""What a folder holds: one DICOM study, a result, or something to search."""

import json
import os
import warnings
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from clinmorph.errors import InputError
from clinmorph.io import formats
from clinmorph.io.archives import holds_scan
from clinmorph.io.ownership import LISTS, Output, kinds_in

DATA_SET, DESCRIPTION = "bids", "dataset_description.json"


def entries_of(folder: Path) -> list[Path]:
    """All but what is hidden, and what `register` or `evaluate` wrote among the scans."""
    try:
        paths = sorted(path for path in folder.iterdir() if not formats.is_hidden(path))
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from error
    root = folder.absolute()
    while root.name == "anat" or root.name.startswith(("sub-", "ses-")):
        root = root.parent
    lists = [path for path in (root / LISTS / "bids", root / ".clinmorph-bids") if os.path.isdir(path)]
    exported = _exported(root, *(path.stat().st_mtime_ns for path in lists))
    written = {name for kind in ("result", "cohort", "evaluation") for name in Output(folder, kind).names}
    tops = {name.partition("/")[0] for name in written}

    def is_ours(path: Path) -> bool:
        if path.name == DATA_SET and is_our_data_set(path):
            return True
        if path.name not in tops and str(path.absolute()) not in exported:
            return False
        files = formats.files_under(path) if path.is_dir() else [path]
        return all(
            f.relative_to(folder).as_posix() in written or str(f.absolute()) in exported for f in files
        )

    return [path for path in paths if not is_ours(path)]


@lru_cache(maxsize=1)
def _exported(root: Path, *dates_of_lists: int) -> set[str]:
    """The BIDS files that clinmorph wrote under `root`, and their folders."""
    names = (Path(name) for kind in kinds_in(root, "bids") for name in Output(root, kind).names)
    return {str(root / part) for name in names for part in (name, *name.parents[:-1])}


def is_dicom_folder(folder: Path) -> bool:
    """Whether DICOM files outnumber other volumes in it, or its subfolders are the series of one study."""
    entries = entries_of(folder)
    volume_count = sum(map(_is_volume, entries))
    if any(count > volume_count for count, _ in enumerate(filter(is_dicom_image, entries), 1)):
        return True
    folders = [path for path in entries if path.is_dir() and not is_output(path)]
    if (
        volume_count
        or not folders
        or any(map(_is_zipped_scan, entries))
        or any(folder.resolve().is_relative_to(path.resolve()) for path in folders)
    ):
        return False
    return is_dicom_folder(folders[0]) if len(folders) == 1 else _are_one_study(folders)


def is_dicom_image(path: Path) -> bool:
    could_be = formats.image_suffix(path) in ("", ".img") and path.name.upper() != "DICOMDIR"
    return could_be and path.is_file() and formats.is_dicom(path)


def _is_volume(path: Path) -> bool:
    return formats.image_suffix(path) in formats.VOLUME_SUFFIXES and not is_dicom_image(path)


def _is_zipped_scan(path: Path) -> bool:
    """Unless it lies beside its own unpacked folder."""
    return formats.archive_suffix(path) == ".zip" and not path.with_suffix("").is_dir() and holds_scan(path)


def _are_one_study(folders: list[Path]) -> bool:
    """One visit's export, with a folder a series or a viewer beside it, and not a folder a patient."""
    studies, series, with_dicom = set(), set(), []
    for folder in folders:
        first = next((f for f in formats.files_under(folder) if is_dicom_image(f) or _is_volume(f)), None)
        if first is None:
            if any(map(_is_zipped_scan, formats.files_under(folder))):
                return False
            continue
        if _is_volume(first):
            return False
        study, one_series = _study_and_series(first)
        studies.add(study)
        if len(studies) > 1 or one_series in series:
            return False
        series.add(one_series)
        with_dicom.append(folder)
    if len(with_dicom) > 1 and not all(study_uid for _, study_uid in studies):
        return False
    return bool(with_dicom) and all(map(is_dicom_folder, with_dicom))


def _study_and_series(path: Path) -> tuple[tuple[str, str], str]:
    import pydicom

    try:
        with warnings.catch_warnings(action="ignore"):
            tags = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            patient, study, series = (
                str(tags.get(name) or "") for name in ("PatientID", "StudyInstanceUID", "SeriesInstanceUID")
            )
    except Exception:  # reading the scan will say what is wrong with it
        return ("", ""), ""
    return (patient, study), series


def is_output(folder: Path) -> bool:
    """Whether it holds registrations of ours. Other programs write a result.json too."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        return "clinmorph" in json.loads((folder / "result.json").read_bytes())["versions"]
    return is_cohorts_output(folder) or any(
        Output(folder, kind).names for kind in ("result", "evaluation", "change")
    )


def is_our_data_set(root: Path) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads((root / DESCRIPTION).read_bytes())["GeneratedBy"][0]["Name"] == "clinmorph")
    return False


def is_cohorts_output(folder: Path) -> bool:
    """The hidden files alone are what `rm OUT/*` leaves."""
    was_one = os.path.exists(folder / ".clinmorph.lock") or os.path.exists(folder / LISTS / "cohort.json")
    return was_one and ((folder / "summary.csv").exists() or any(folder.glob("*/made_from.json")))
