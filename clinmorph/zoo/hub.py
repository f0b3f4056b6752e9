"""Fetch a bundle's files from a Hugging Face repository, with the hub's own client and the user's login."""

import os
import shutil
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.zoo.catalogue import BUNDLE_FILES
from clinmorph.zoo.fetching import Progress, too_large


def fetch_repository(
    repository: str, revision: str, folder: Path, max_bytes: int, progress: Progress
) -> None:
    """Save the bundle's files, all from one commit. A failure of the network is an OSError."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    import huggingface_hub as hub

    endpoint = os.environ.get("HF_ENDPOINT", "").rstrip("/") or None
    for file in BUNDLE_FILES:
        shown = f"{file} of {repository}"
        try:
            url = hub.hf_hub_url(repository, file, revision=revision, endpoint=endpoint)
            stated = hub.get_hf_file_metadata(url, endpoint=endpoint)
            if (stated.size or 0) > max_bytes:
                raise too_large(shown)
            revision = stated.commit_hash or revision
            bar = _limited_bar(shown, max_bytes, progress)
            hub.hf_hub_download(
                repository, file, revision=revision, endpoint=endpoint, local_dir=folder, tqdm_class=bar
            )
        except InputError:
            raise
        except Exception as error:  # the client also passes on those of its HTTP library, which varies
            raise _failure(shown, error) from error
        max_bytes -= (folder / file).stat().st_size
        if max_bytes < 0:
            raise too_large(shown)
    shutil.rmtree(folder / ".cache", ignore_errors=True)  # the client's own records


def _limited_bar(shown: str, max_bytes: int, progress: Progress) -> Any:
    """The client reports to a progress bar alone, so that is where a file larger than stated is stopped."""
    from huggingface_hub.utils import tqdm

    class Bar(tqdm):
        def __init__(self, **options: Any) -> None:
            super().__init__(total=options.get("total"), disable=True)

        def update(self, n: Any = 1) -> None:
            self.n += n
            if self.n > max_bytes:
                raise too_large(shown)
            progress(shown, self.n, self.total)

    return Bar


def _failure(shown: str, error: Exception) -> Exception:
    from huggingface_hub.errors import HFValidationError

    status = getattr(getattr(error, "response", None), "status_code", None)
    if status is not None:  # the error's own text may hold a signed address
        hint = " If the repository is private, run `hf auth login`." if status in (401, 403, 404) else ""
        kind = InputError if 400 <= status < 500 and status != 429 else ConnectionError
        return kind(f"{shown} cannot be downloaded: HTTP {status}.{hint}")
    kind = InputError if isinstance(error, HFValidationError) else ConnectionError
    reason = str(error).partition("\n")[0]
    return kind(f"{shown} cannot be downloaded: {reason}")
