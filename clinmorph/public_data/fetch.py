"""Download the public data sets by commit and hash, and lay them out as recipes and benchmarks read them."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import nibabel as nib

from clinmorph.atlas import load_atlas
from clinmorph.errors import InputError
from clinmorph.io.atomic import check_output_folder, whole_file
from clinmorph.io.tables import write_rows, write_table
from clinmorph.public_data import SETS, UNFINISHED, notice, set_of
from clinmorph.zoo.fetching import fetch
from clinmorph.zoo.weights import file_sha256

SOURCES = Path(__file__).with_name("sources.tsv")
_MAX_BYTES = 100_000_000  # GitHub's own limit for a file


@dataclass(frozen=True)
class Source:
    """`file` is its path in the data folder, and `path` that in the repository."""

    file: str
    sha256: str
    github_repository: str
    commit: str
    path: str


def sources_of(name: str) -> list[Source]:
    with SOURCES.open(encoding="utf-8", newline="") as file:
        return [Source(**row) for row in csv.DictReader(file, delimiter="\t") if set_of(row["file"]) == name]


def fetch_sets(names: Sequence[str], data: Path, host: str, progress: Callable[[str, float], None]) -> None:
    """Add what `data` lacks of these sets. No file is ever replaced, so a run that was cut short resumes."""
    sets = {name: sources_of(name) for name in names}
    for name, sources in sets.items():
        check_output_folder(data / name)
        for source in sources if "every_nth_voxel" not in SETS[name] else ():
            if (path := data / source.file).exists() and file_sha256(path) != source.sha256:
                raise InputError(f"{path} is not the published file. Move it away, and run this again.")
    for name, sources in sets.items():
        folder, missing = data / name, [source for source in sources if not (data / source.file).exists()]
        folder.mkdir(parents=True, exist_ok=True)
        if missing:
            (folder / UNFINISHED).touch()
        for done, source in enumerate(missing):
            progress(f"fetching {name}", done / len(missing))
            _fetch_file(source, data, host, SETS[name].get("every_nth_voxel"))
        _describe(name, folder, sources)
        (folder / UNFINISHED).unlink(missing_ok=True)


def _fetch_file(source: Source, data: Path, host: str, step: int | None) -> None:
    url = f"{host.rstrip('/')}/{source.github_repository}/raw/{source.commit}/{quote(source.path)}"
    with whole_file(data / source.file) as partial:
        fetch(url, partial, _MAX_BYTES, lambda *_: None)
        if file_sha256(partial) != source.sha256:
            raise InputError(f"{source.file} was not saved: its download has the wrong SHA-256.")
        if step:
            nib.Nifti1Image.from_filename(partial).slicer[::step, ::step, ::step].to_filename(partial)


def _describe(name: str, folder: Path, sources: list[Source]) -> None:
    """Write the terms and the tables. Those that are there stay: the user may have changed a split."""
    about = SETS[name]
    if not (terms := folder / "TERMS.txt").exists():
        origins = {f"From: https://github.com/{one.github_repository}/tree/{one.commit}\n" for one in sources}
        with whole_file(terms) as partial:
            partial.write_text(f"{notice(name)}\n{''.join(sorted(origins))}", encoding="utf-8")
    for table, endings in about.get("tables", {}).items():
        scan, files = f"_{endings['image']}.nii.gz", [Path(source.file).name for source in sources]
        rows = [
            {"id": one, **{column: f"{one}_{ending}.nii.gz" for column, ending in endings.items()}}
            | ({"split": "val" if one in about["validation"] else "train"} if "validation" in about else {})
            for one in sorted(file.removesuffix(scan) for file in files if file.endswith(scan))
        ]
        if not (folder / table).exists():
            write_table(folder / table, list(rows[0]), rows)
        if "labels" in endings and not (names := folder / "label_names.csv").exists():
            more = {int(label): text for label, text in about.get("more_label_names", {}).items()}
            write_rows(names, ["id", "name"], sorted((load_atlas().label_names | more).items()))
