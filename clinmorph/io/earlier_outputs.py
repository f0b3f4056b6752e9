"""The migration for folders of release 0.1.0, which listed no hashes: which files are its own, and unchanged?

That release wrote an output's files in one go, and one known file last, so a file with a later date was
changed. A copy that did not keep the dates shows nothing, and is told by how quickly it was made.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

# The first results have no list of their files.
FIRST_RESULT_FILES = (
    *(f"{name}.nii.gz" for name in ("labels", "atlas_in_scan", "scan_in_atlas", "confidence")),
    *("lesions_in_atlas.nii.gz", "to_atlas.nii.gz", "to_scan.nii.gz", "report.html", "result.json"),
)
_RECORD, _THUMBNAIL, _LOCK = "made_from.json", "thumbnail.jpg", ".clinmorph.lock"
_LONGEST_PAUSE_S = 1.0  # before the last file; after a longer one, that file was itself changed
_BIDS_PAUSE_S = 0.1


def earlier_files(folder: Path, kind: str) -> dict[str, bool]:
    """The files that release 0.1.0 wrote for this kind of output, and whether each is shown unchanged."""
    kind, _, owner = kind.partition("/")
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        match kind:
            case "result":
                return _of_result(folder)
            case "cohort" if (folder / _LOCK).exists():
                return _of_cohort(folder)
            case "demo" if all(_of_result(folder).values()):
                age_s = _date(folder / "demo_scan.nii.gz") - _date(folder / "result.json")
                return {"demo_scan.nii.gz": 0 <= age_s < _LONGEST_PAUSE_S}
            case "bids":
                return _of_bids(folder, owner)
            case "evaluation":
                names = [*_first_format(folder / "evaluation.json")["files"], "evaluation.json"]
                return _dated(folder, names, "evaluation.json", 0.2)
            case "atlas" if "tissues" in _first_format(folder / "atlas.json"):
                names = ["image.nii.gz", "labels.nii.gz", "probabilities.nii.gz", "atlas.json"]
                return _dated(folder, names, "atlas.json", 0.05)
    return {}


def earlier_kinds(folder: Path, group: str) -> list[str]:
    return [f"{group}/{path.stem}" for path in (folder / f".clinmorph-{group}").glob("*.json")]


def _of_cohort(folder: Path) -> dict[str, bool]:
    """The lock was made first. The index came last, and links to the other files."""
    index = (folder / "index.html").read_text("utf-8")
    tables_and_maps = ("summary.csv", "regions.csv", *(p.name for p in folder.glob("lesion_frequency_in_*")))
    names = [name for name in tables_and_maps if f'{name}"' in index]
    shown = _dated(folder, [*names, "index.html", _LOCK], "index.html", 0.1)
    return {name: is_ours for name, is_ours in shown.items() if name != _LOCK}


def _of_result(folder: Path) -> dict[str, bool]:
    result = _first_format(folder / "result.json")
    names = result.get("files") or [
        name for name in FIRST_RESULT_FILES if result["lesions"] or not name.startswith("lesions")
    ]
    shown = _dated(folder, names, "result.json", result["seconds"]["report"] / 2)
    if not (folder / _RECORD).exists():
        return shown
    # A cohort's record has a digest of the files' sizes and of result.json, which a copy keeps.
    paths = (folder / name for name in (*FIRST_RESULT_FILES, *names, _THUMBNAIL))
    sizes = {path.name: path.stat().st_size for path in paths if path.exists()}
    manifest = hashlib.sha256(hashlib.sha256((folder / "result.json").read_bytes()).digest()).hexdigest()
    digest = hashlib.sha256(json.dumps([sizes, manifest], sort_keys=True).encode()).hexdigest()
    agrees = _first_format(folder / _RECORD)["outputs"] == digest
    is_explained = not all(shown.values()) or len(shown) < len(names)  # by a later date, or a missing file
    shown = {name: is_ours and (agrees or is_explained) for name, is_ours in shown.items()}
    if _THUMBNAIL in sizes:
        shown[_THUMBNAIL] = agrees or _date(folder / _THUMBNAIL) <= _date(folder / _RECORD)
    return shown | {_RECORD: True}


def _of_bids(root: Path, owner: str) -> dict[str, bool]:
    """The list came first. The files that followed it are links to the result's, or were written at once."""
    listing = f".clinmorph-bids/{owner}.json"
    names = [name for name in _first_format(root / listing)["files"] if (root / name).exists()]
    result = root if owner.startswith(".") else root / owner
    linked = {_date(result / name) for name, is_ours in earlier_files(result, "result").items() if is_ours}
    start = end = _date(root / listing)
    for date in sorted(_date(root / name) for name in names):
        end = date if end <= date < end + _BIDS_PAUSE_S else end
    dates = {name: _date(root / name) for name in names}
    shown = {name: date in linked or (bool(linked) and start <= date <= end) for name, date in dates.items()}
    return shown | {listing: True}


def _dated(folder: Path, names: list[str], last: str, least_s: float) -> dict[str, bool]:
    """`least_s` is the least time that writing them all can have taken."""
    dates = {name: _date(folder / name) for name in names if (folder / name).exists()}
    ages_s = [dates[last] - date for name, date in dates.items() if date <= dates[last] and name != last]
    are_original = bool(ages_s) and min(ages_s) < _LONGEST_PAUSE_S and max(ages_s) >= least_s
    return {name: are_original and date <= dates[last] for name, date in dates.items()}


def _date(path: Path) -> float:
    return path.stat().st_mtime


def _first_format(path: Path) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(path.read_bytes())
    if content["format_version"] != 1:
        raise ValueError("of a later release, which lists its files")
    return content
