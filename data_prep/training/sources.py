"""The public data sets in a recipe, where `data:ixi` stands for that set's folder. Internal."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.public_data import SETS, data_folder, set_folder, set_of
from clinmorph.public_data.fetch import sources_of
from clinmorph.zoo.weights import file_sha256

_PREFIX = "data:"


def is_public(value: Any) -> bool:
    return isinstance(value, str) and value.startswith(_PREFIX)


def located(value: Any) -> Any:
    """A public set's name as its path. Any other value stays."""
    return str(data_folder() / value.removeprefix(_PREFIX)) if is_public(value) else value


def require_fetched(values: Iterable[Any]) -> None:
    """Refuse, with one command that fetches them all, if sets that `values` name are not here."""
    missing = {}
    for name in (value.removeprefix(_PREFIX) for value in values if is_public(value)):
        try:
            set_folder(name)
        except InputError:
            missing[set_of(name)] = None
    if missing:
        raise InputError(
            f"The recipe's data is not in {data_folder().absolute()}. Run `clinmorph data fetch "
            f"{' '.join(missing)}`, set CLINMORPH_DATA to the folder that holds it, or give your own scans "
            "with --cohort."
        )


def sets_of_scans(scans: Iterable[Path]) -> list[str | None]:
    """Each scan's public set, or None. They are told by content, wherever they lie."""
    known = {source.sha256: name for name in SETS for source in sources_of(name)}
    return [known.get(file_sha256(scan)) if scan.is_file() else None for scan in scans]


def sets_of_folders(values: Iterable[Any]) -> list[str]:
    """The sets whose folders of shapes these arguments of transforms name."""
    known = {Path(source.file).parent.parts: name for name in SETS for source in sources_of(name)}
    endings = (Path(located(value)).parts[-2:] for value in values if isinstance(value, str))
    return [known[ending] for ending in endings if ending in known and len(ending) == 2]
