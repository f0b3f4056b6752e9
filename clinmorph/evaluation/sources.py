"""Find the results in each folder, and pair them with the truth's cases."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from clinmorph.errors import InputError
from clinmorph.evaluation.other_tools import transform_files
from clinmorph.io.cohorts import Case
from clinmorph.io.formats import image_stem
from clinmorph.io.images import read_image
from clinmorph.io.tables import read_table
from clinmorph.results.folder import RESULT, is_result, read_result
from clinmorph.runtime.input_warnings import Warn, ignore


@dataclass(frozen=True)
class Source:
    """One scan's result: a folder of ours, another tool's transforms, or neither if the run left none."""

    folder: Path | None = None
    transforms: dict[str, Path] = field(default_factory=dict)
    status: str = "missing"


Sources = dict[str, dict[str, Source]]  # by method, then by id


def find_sources(folders: Sequence[Path], names: Sequence[str], cases: Sequence[Case], note: Warn) -> Sources:
    """Each folder is a method. Folders of one scan each, made by the same method, are joined."""
    if names and len(names) != len(folders):
        raise InputError(
            f"There are {len(names)} --name for {len(folders)} folders. Name every folder or none."
        )
    folders = [Path(os.path.abspath(folder)) for folder in folders]
    for folder, count in Counter(folders).items():
        if count > 1:
            raise InputError(f"{folder} is given twice.")
    found = [_read_folder(folder, cases, note) for folder in folders]
    if not names:
        names = _default_names(folders, found)
    sources: Sources = {}
    for name, by_id in zip(names, found, strict=True):
        if shared := sources.setdefault(name, {}).keys() & by_id.keys():
            raise InputError(
                f"Two folders named {name} hold a result for {min(shared)}. Give each its own --name."
            )
        sources[name] |= by_id
    return sources


def _read_folder(folder: Path, cases: Sequence[Case], note: Warn) -> dict[str, Source]:
    if not folder.is_dir():
        raise InputError(
            f"{folder} is not a result folder." if folder.exists() else f"{folder} does not exist."
        )
    ids = _ids_by_alias(cases)
    if is_result(folder):
        return {_id_of_lone_result(folder, cases, ids): Source(folder)}

    found: list[tuple[str, Source]] = []
    listed = {}
    if (folder / "summary.csv").is_file():
        with suppress(InputError):  # another tool's file of that name
            rows = read_table(folder / "summary.csv", ["id", "status"]).rows
            listed = {row["id"]: row["status"] for row in rows}
    listed_by_folder = {Case(name, folder).folder_name: name for name in listed}
    unlisted = []
    for child in sorted(folder.iterdir()):
        if child.name.startswith(".") or not child.is_dir():
            continue
        name = listed_by_folder.get(child.name, unquote(child.name))
        if not is_result(child):
            transforms = {} if name in listed else transform_files(child)
            found += [(name, Source(transforms=files)) for files in transforms.values()]
        # A folder also stays when its scan leaves the cohort, or cannot be registered again.
        elif not listed or listed.get(name) == read_result(child)["quality"]["status"]:
            found.append((name, Source(child)))
        elif listed.get(name, "unlisted") == "unlisted":
            unlisted.append(name)
    if unlisted:
        note(f"Not scored, as they are unlisted in the summary of {folder.name}: {some(unlisted)}.")
    loose = transform_files(folder)
    for prefix, files in loose.items():
        is_lone = len(loose) == 1 and not found and prefix not in ids
        name = cases[0].id if is_lone and len(cases) == 1 else folder.name if is_lone else prefix
        found.append((name, Source(transforms=files)))
    finished = {name for name, _ in found}
    found += [
        (name, Source(status="failed" if status == "failed" else "missing"))
        for name, status in listed.items()
        if name not in finished and status not in ("omitted", "unlisted")
    ]
    if not found:
        raise InputError(
            f"{folder} holds no results: neither {RESULT} nor ITK transforms such as <id>/to_atlas.nii.gz."
        )

    by_id: dict[str, Source] = {}
    for name, source in found:
        if by_id.setdefault(ids.get(name, name), source) is not source:
            raise InputError(f"{folder} holds two results for {ids.get(name, name)}. Keep one.")
        if source.transforms and name not in ids:
            raise InputError(
                f"{next(iter(source.transforms.values()))} is another tool's transform, and needs its scan. "
                f"List the id {name!r} and its image in a table, and give that with --truth."
            )
    return by_id


def some(ids: list[str]) -> str:
    return ", ".join(ids[:8]) + (f" and {len(ids) - 8} more" if len(ids) > 8 else "")


def _ids_by_alias(cases: Sequence[Case]) -> dict[str, str]:
    """A scan that was registered as a plain file is named after that file, not after its id in the truth."""
    stems = Counter(image_stem(case.image) for case in cases)
    by_stem = {image_stem(case.image): case.id for case in cases if stems[image_stem(case.image)] == 1}
    return by_stem | {case.id: case.id for case in cases}


def _id_of_lone_result(folder: Path, cases: Sequence[Case], ids: dict[str, str]) -> str:
    """A result does not record its input, so it is known by its folder's name, or else by its grid."""
    read_result(folder)
    name = unquote(folder.name)
    if name in ids or not cases:
        return ids.get(name, name)
    _, grid = read_image(folder / "atlas_in_scan.nii.gz", warn=ignore)
    matching = [case.id for case in cases if case.read_scan(warn=ignore).grid.matches(grid)]
    if len(matching) != 1:
        raise InputError(
            f"{folder} is one scan's result, and {len(matching) or 'none'} of the truth's scans "
            "lie on its grid. Name the folder after its id."
        )
    return matching[0]


def _default_names(folders: list[Path], found: list[dict[str, Source]]) -> list[str]:
    """The shortest ends of the paths that differ; for lone results of different scans, their methods."""
    if all(is_result(folder) for folder in folders):
        results = [read_result(folder) for folder in folders]
        methods = [f"{r['method']}{' refined' * bool(r.get('settings', {}).get('refine'))}" for r in results]
        if len({(method, *by_id) for method, by_id in zip(methods, found, strict=True)}) == len(folders):
            return methods
    for depth in range(1, max(len(folder.parts) for folder in folders) + 1):
        names = ["/".join(folder.parts[-depth:]) for folder in folders]
        if len(set(names)) == len(names):
            break
    return names
