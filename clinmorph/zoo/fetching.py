"""Downloads that stop at a size limit, outlast a busy server, and fail with one plain message."""

import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar
from urllib.parse import urlsplit

from clinmorph.errors import InputError

# (what is fetched, bytes so far, bytes in all if known)
Progress = Callable[[str, int, int | None], None]
Result = TypeVar("Result")

PAST_THE_LIMIT = "If you trust it, raise --max-mb."
_WAITS_S = (1, 2, 4)


def fetch(url: str, path: Path, max_bytes: int, progress: Progress) -> None:
    """Save `url` as `path`. A failure of the network is an OSError."""
    import pooch

    shown = shown_url(url)

    def update(_: int) -> None:  # pooch reports to a progress bar alone, so the limit is kept there
        received = path.stat().st_size
        check_size(shown, max(received, bar.total), max_bytes)
        progress(shown.rpartition("/")[2], received, bar.total or None)

    bar = SimpleNamespace(total=0, update=update, reset=lambda: None, close=lambda: None)
    # Not `pooch.retrieve`: it logs signed addresses, and leaves files that only their owner can read.
    retried(shown, lambda: pooch.HTTPDownloader(bar, chunk_size=1 << 16)(url, path, None))


def retried(shown: str, download: Callable[[], Result], hint: str = "") -> Result:
    """Try again while the fault may pass. `hint` is added to a server's refusal."""
    waits_s = list(_WAITS_S)
    while True:
        try:
            return download()
        except InputError:
            raise
        except Exception as error:  # each client passes on those of its own HTTP library
            failure = _failure(shown, error, hint)
            if isinstance(failure, InputError) or not waits_s:
                raise failure from error
        time.sleep(waits_s.pop(0))


def _failure(shown: str, error: BaseException, hint: str) -> Exception:
    """Named by its first cause, since the libraries' own messages may hold a signed address."""
    if isinstance(error, ValueError):
        return InputError(f"{shown} is not a usable address.")
    while not (status := getattr(getattr(error, "response", None), "status_code", None)):
        if not (cause := error.__cause__ or error.__context__):
            reason = str(error).partition("\n")[0]
            return ConnectionError(f"{shown} cannot be downloaded: {reason}")
        error = cause
    message = f"{shown} cannot be downloaded: HTTP {status}."
    return ConnectionError(message) if status in (408, 429) or status >= 500 else InputError(message + hint)


def check_size(shown: str, size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise InputError(f"{shown} is past the size limit. {PAST_THE_LIMIT}")


def shown_url(url: str) -> str:
    """The address without a password or a signed query."""
    try:
        parts = urlsplit(url)
    except ValueError as error:
        raise InputError(f"{url} is not a usable address.") from error
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
