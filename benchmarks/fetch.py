"""Download the public scans that the benchmarks and the manual use, by commit and hash."""

import argparse
import hashlib
import sys
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from clinmorph.errors import InputError
from clinmorph.io.atomic import check_output_folder, whole_file
from clinmorph.io.tables import write_table
from clinmorph.zoo.fetching import fetch

SOURCES = Path(__file__).with_name("sources.toml")
FETCHED_DATA = Path("data")
_MOST_BYTES = 100_000_000  # GitHub's own limit for a file

# A table's name, the ending of its scans, and the columns of their other files.
_TABLES: dict[str, Sequence[tuple[str, str, Sequence[str]]]] = {
    "golghasht": [
        ("cohort.csv", "FLAIR", ("ventricles", "lesions")),
        ("cohort_T1w.csv", "T1w", ("ventricles", "lesions")),
        ("cohort_T2w.csv", "T2w", ("ventricles", "lesions")),
    ],
    "oasis": [("cohort.csv", "T1w", ("labels",))],
}
_NOT_FETCHED = (
    "Not fetched: ixi, head-labels and stroke/shapes, which training needs, and tumour. They are not "
    "unchanged copies of single public files. benchmarks/README.md says where they come from."
)


@dataclass(frozen=True)
class _File:
    name: str
    address: str
    sha256: str


def main(arguments: list[str] | None = None, sources: Path = SOURCES) -> int:
    sets = tomllib.loads(sources.read_text(encoding="utf-8"))
    parser = argparse.ArgumentParser("python -m benchmarks.fetch", description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"of {', '.join(sets)}; by default all")
    parser.add_argument("--output", "-o", type=Path, default=FETCHED_DATA, help="default: data")
    parser.add_argument("--list", action="store_true", help="show the sets and their terms, and stop")
    parser.add_argument("--host", default="https://github.com", help="a mirror with GitHub's paths")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sets if name not in sets]:
        parser.error(f"{unknown[0]} is not one of {', '.join(sets)}. {_NOT_FETCHED}")
    try:
        for name in options.sets or sets:
            notice = f"{sets[name]['content']}\nTerms: {sets[name]['terms']}\n"
            print(f"{name}: {notice}", flush=True)
            if options.list:
                continue
            files = [
                _File(file, f"{source['repository']}/raw/{source['commit']}/{quote(path)}", sha256)
                for source in sets[name]["sources"]
                for file, (path, sha256) in source["files"].items()
            ]
            _fetch_set(options.output / name, files, notice, options.host.rstrip("/"))
    except (InputError, OSError) as error:
        print(f"benchmarks.fetch: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    print(_NOT_FETCHED)
    return 0


def _fetch_set(folder: Path, files: list[_File], notice: str, host: str) -> None:
    """The tables come last, so a set that was cut short is no cohort."""
    check_output_folder(folder)
    for file in files:
        path = folder / file.name
        if not path.exists():
            with whole_file(path) as partial:
                if fetch(f"{host}/{file.address}", partial, _MOST_BYTES, lambda *_: None) != file.sha256:
                    raise InputError(f"{path} was not saved: its download has the wrong SHA-256.")
            print(f"  {path}", flush=True)
        elif hashlib.sha256(path.read_bytes()).hexdigest() != file.sha256:
            raise InputError(
                f"{path} exists, and is not the published file. Move it away, and run this again."
            )
    with whole_file(folder / "TERMS.txt") as partial:
        partial.write_text(notice, encoding="utf-8")
    for table, sequence, columns in _TABLES.get(folder.name, ()):
        ending = f"_{sequence}.nii.gz"
        ids = sorted(file.name.removesuffix(ending) for file in files if file.name.endswith(ending))
        rows = [
            {"id": one, "image": one + ending, **{column: f"{one}_{column}.nii.gz" for column in columns}}
            for one in ids
        ]
        if not (folder / table).exists():  # the user may have added a split
            write_table(folder / table, ["id", "image", *columns], rows)


if __name__ == "__main__":
    sys.exit(main())
