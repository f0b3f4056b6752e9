"""The options that all scans of a run share, and a digest of everything that they stand for."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from clinmorph._version import __version__
from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas.model import SHIPPED_FOLDER as SHIPPED_ATLAS
from clinmorph.atlas.spaces import LINK_FOLDER
from clinmorph.errors import InputError
from clinmorph.io import Input
from clinmorph.io.formats import files_of, files_under
from clinmorph.methods.table import METHODS
from clinmorph.plan import SEGMENTERS, choose_method, make_plan
from clinmorph.zoo import catalogue, find_bundle, load_network

if TYPE_CHECKING:
    from clinmorph.atlas.parcellations import Parcellation

_DEFAULTS: dict[str, Any] = {"method": "auto", "refine": False, "device": "cpu", "seed": 0}


@dataclass(frozen=True)
class Settings:
    """`arguments` are those of `clinmorph.register`. Their paths are absolute, for workers elsewhere."""

    digest: str
    arguments: dict[str, Any] = field(compare=False)

    @property
    def paths(self) -> dict[str, Path]:
        return {name: value for name, value in self.arguments.items() if isinstance(value, Path)}

    @property
    def uses_links(self) -> bool:
        return _uses_links(self.arguments)

    @property
    def parcellation_files(self) -> list[Path]:
        return [file for one in parcellations_of(self) for file in one.files]


def check_settings(**arguments: Any) -> Settings:
    """Refuse bad options once, before any scan is tried or any earlier result is replaced."""
    given = {name: value for name, value in arguments.items() if value is not None}
    arguments = _DEFAULTS | {name: v.absolute() if isinstance(v, Path) else v for name, v in given.items()}
    bundle = arguments.get("bundle")
    arguments["method"] = choose_method(arguments["method"], bundle, arguments.get("preset"), "cpu")
    if bundle is not None:
        load_network(bundle)
        if find_bundle(bundle).parent != catalogue.SHIPPED_FOLDER:
            arguments["bundle"] = find_bundle(bundle)
    to, labels = (
        arguments.get(role)
        and Input(
            arguments[role],
            arguments.get(f"{role}_series"),
            arguments.get(f"{role}_volume"),
            f"--{role}-{{}}",
        )
        for role in ("to", "labels")
    )
    spaces, sources = arguments.pop("space", ()), arguments.pop("parcellation", ())
    plan = make_plan(to=to, labels=labels, atlas=arguments.get("atlas"), spaces=spaces, parcellations=sources)
    if spaces:
        arguments["space"] = plan.spaces
    if sources:
        arguments["parcellation"] = [one if one == "arterial" else os.path.abspath(one) for one in sources]
    return Settings(_digest(arguments), arguments)


@lru_cache(maxsize=1)
def load_once(settings: Settings) -> Atlas | None:
    """The atlas, unless `--to` takes its place. A cluster's worker must find what the client found."""
    if _digest(settings.arguments) != settings.digest:
        raise InputError("The worker has another version of clinmorph, its atlas or its weights. Run again.")
    return None if "to" in settings.arguments else load_atlas(settings.arguments.get("atlas"))


@lru_cache(maxsize=1)
def parcellations_of(settings: Settings) -> tuple["Parcellation", ...]:
    """Read once in each process."""
    return _parcellations(settings.arguments)


def content_digest(files: Iterable[Path]) -> str:
    """Of the files' bytes, not of their names or dates."""
    digests = []
    for path in files:
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def _digest(arguments: dict[str, Any]) -> str:
    described = {"version": __version__, **arguments}
    if _uses_links(arguments):  # and only then, so that other runs resume when the links change
        described["links"] = content_digest(LINK_FOLDER.glob("*.npz"))
        described["parcellation"] = [(one.name, one.files) for one in _parcellations(arguments)]
    if "to" not in arguments:
        described["atlas"] = content_digest(files_under(arguments.get("atlas", SHIPPED_ATLAS)))
    bundles = [described.pop("bundle", None), *SEGMENTERS, *METHODS[arguments["method"]].bundles]
    described["weights"] = [_bundle_digest(bundle) for bundle in bundles if bundle is not None]
    text = json.dumps(described, sort_keys=True, default=_path_digest)
    return hashlib.sha256(text.encode()).hexdigest()


def _uses_links(arguments: dict[str, Any]) -> bool:
    return "space" in arguments or "parcellation" in arguments


def _parcellations(arguments: dict[str, Any]) -> tuple["Parcellation", ...]:
    if "parcellation" not in arguments:
        return ()
    return make_plan(spaces=arguments.get("space", ()), parcellations=arguments["parcellation"]).parcellations


def _path_digest(path: Path) -> str:
    return content_digest(files_of(path))


def _bundle_digest(bundle: str | os.PathLike[str]) -> str | None:
    try:
        folder = find_bundle(bundle)
    except InputError:  # a method that needs it will say so
        return None
    files = (folder / name for name in (catalogue.METADATA, catalogue.INFERENCE, catalogue.WEIGHTS))
    return content_digest(filter(Path.is_file, files))
