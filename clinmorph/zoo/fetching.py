"""Fetch one file over HTTP, whole and no larger than a limit."""

import hashlib
import http.client
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from clinmorph._version import __version__
from clinmorph.errors import InputError

# (file name, bytes so far, bytes in all if known)
Progress = Callable[[str, int, int | None], None]

_TIMEOUT_S = 30
_BLOCK_BYTES = 1 << 16


def fetch(url: str, path: Path, max_bytes: int, progress: Progress) -> str:
    """Save `url` as `path`, and return its SHA-256. A failure of the network is an OSError."""
    shown, digest, received = shown_url(url), hashlib.sha256(), 0
    try:
        request = urllib.request.Request(url, headers={"User-Agent": f"clinmorph/{__version__}"})
        path.parent.mkdir(parents=True, exist_ok=True)
        with urllib.request.urlopen(request, timeout=_TIMEOUT_S) as response, path.open("wb") as file:
            stated = response.headers.get("Content-Length", "")
            total = int(stated) if stated.isdigit() else None
            while block := response.read(_BLOCK_BYTES):
                received += len(block)
                if max(received, total or 0) > max_bytes:
                    raise too_large(shown)
                file.write(block)
                digest.update(block)
                progress(shown.rsplit("/", 1)[-1], received, total)
    except urllib.error.HTTPError as error:
        failure = InputError if 400 <= error.code < 500 else ConnectionError
        raise failure(f"{shown} cannot be downloaded: HTTP {error.code}, {error.reason}.") from error
    except InputError:
        raise
    except (http.client.InvalidURL, ValueError) as error:
        raise InputError(f"{shown} is not a usable address.") from error
    except (OSError, http.client.HTTPException) as error:
        raise ConnectionError(f"{shown} cannot be downloaded: {getattr(error, 'reason', error)}") from error
    if total is not None and received != total:
        raise ConnectionError(
            f"The connection to {shown} was cut after {received} of {total} bytes. Try again."
        )
    return digest.hexdigest()


def too_large(shown: str) -> InputError:
    return InputError(f"{shown} is past the size limit. If you trust it, raise --max-mb.")


def shown_url(url: str) -> str:
    """The address without a password or a signed query."""
    try:
        parts = urlsplit(url)
    except ValueError as error:
        raise InputError(f"{url} is not a usable address.") from error
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
