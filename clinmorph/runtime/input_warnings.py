"""What a reader had to assume, or a cohort had to leave out, on its way to the user."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Warn = Callable[[str], None]


class InputWarning(UserWarning):
    """An input was used, but perhaps not as the user meant."""


def warn_user(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=3)


def ignore(text: str) -> None:
    """For a file that is read again later, or that we wrote ourselves."""


@contextmanager
def handled_warnings(handle: Warn) -> Iterator[None]:
    """Give each different InputWarning of the block to `handle`, once."""
    seen = set()
    with warnings.catch_warnings(action="always", category=InputWarning):
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, InputWarning):
                show_other(message, category, *place, **more)
            elif str(message) not in seen:
                seen.add(str(message))
                handle(str(message))

        warnings.showwarning = show  # type: ignore[assignment]
        yield


def print_warning(text: str) -> None:
    print("Warning:", "".join(filter(str.isprintable, text)), file=sys.stderr, flush=True)
