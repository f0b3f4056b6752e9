"""Fetch a bundle's files from a Hugging Face repository, with the hub's own client and the user's login."""

import os
import shutil
from functools import partial
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.zoo.catalogue import BUNDLE_FILES
from clinmorph.zoo.fetching import Progress, check_size, retried

_HINT = " If the repository is private, run `hf auth login`."


def fetch_repository(
    repository: str, revision: str, folder: Path, max_bytes: int, progress: Progress
) -> None:
    """Save the bundle's files, all from one commit. A failure of the network is an OSError."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import logging, snapshot_download
    from huggingface_hub.utils import tqdm

    logging.set_verbosity_error()  # its warnings show signed addresses
    stated_bytes = 0

    class Bar(tqdm):
        """The client reports to a progress bar alone, so a file larger than stated is stopped here."""

        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options | {"disable": True})
            self.counts_bytes = options.get("unit") == "B"

        def update(self, n: Any = 1) -> None:
            if self.counts_bytes:
                self.n += n
                check_size(repository, self.n, max_bytes)
                progress(repository, self.n, stated_bytes)

    snapshot: Any = partial(
        snapshot_download,
        repository,
        local_dir=folder,
        allow_patterns=list(BUNDLE_FILES),
        endpoint=os.environ.get("HF_ENDPOINT", "").rstrip("/") or None,
        tqdm_class=Bar,
    )
    files = retried(repository, partial(snapshot, revision=revision, dry_run=True), _HINT)
    if missing := set(BUNDLE_FILES) - {file.filename for file in files}:
        raise InputError(f"{repository} is not a bundle: it has no {min(missing)}.")
    stated_bytes = sum(file.file_size or 0 for file in files)
    check_size(repository, stated_bytes, max_bytes)
    retried(repository, partial(snapshot, revision=files[0].commit_hash, max_workers=1), _HINT)
    shutil.rmtree(folder / ".cache", ignore_errors=True)  # the client's own records
