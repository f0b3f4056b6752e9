"""The standard spaces and parcellations that a result is asked for in."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from clinmorph.atlas import Atlas
from clinmorph.errors import InputError
from clinmorph.results.visit import as_list

if TYPE_CHECKING:
    from clinmorph.atlas.parcellations import Parcellation

NO_LINK = "Only the shipped atlas is linked to the standard spaces"


def choose_spaces(space: str | Sequence[str] | None, target: Atlas) -> tuple[str, ...]:
    """From `register`'s argument."""
    names = tuple(dict.fromkeys(as_list(space)))
    if names:
        from clinmorph.atlas.spaces import space_grid

        for name in names:
            space_grid(name)
        require_link("--space", target)
    return names


def choose_parcellations(sources: Any, spaces: Sequence[str], target: Atlas) -> tuple["Parcellation", ...]:
    """From `register`'s argument. A label image lies in the first of `spaces`."""
    if not (sources := list(dict.fromkeys(as_list(sources)))):
        return ()
    from clinmorph.atlas.parcellations import Parcellation, load_parcellation

    require_link("--parcellation", target)
    by_name: dict[str, Parcellation] = {}
    for source in sources:
        if not isinstance(source, Parcellation | str | os.PathLike):
            raise InputError("A parcellation is `arterial` or the path of a label image.")
        one = source if isinstance(source, Parcellation) else load_parcellation(source, *spaces[:1])
        # Names go into file names, and BIDS keeps only their letters and digits.
        other = by_name.setdefault("".join(filter(str.isalnum, one.name)).casefold(), one)
        if other is not one:
            raise InputError(f"{other.files[0]} and {one.files[0]} have the same name. Rename one of them.")
    return tuple(by_name.values())


def require_link(wanted: str, target: Atlas) -> None:
    from clinmorph.atlas.spaces import is_shipped_atlas

    if not is_shipped_atlas(target):
        cause = "--to" if target.brain is None else "a custom --atlas"
        raise InputError(f"{wanted} cannot be used with {cause}. {NO_LINK}.")
