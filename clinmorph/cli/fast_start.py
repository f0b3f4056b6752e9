"""Shorten the start of `clinmorph register`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path

from clinmorph.runtime.preflight import available_cores, is_table
from clinmorph.runtime.side_process import preloaded


@contextmanager
def fast_start(scans: list[Path], threads: int | None, uses_tissue_network: bool) -> Iterator[None]:
    """Enter this before anything imports NumPy."""
    is_one_file = len(scans) == 1 and scans[0].is_file() and not is_table(scans[0])
    overlaps = uses_tissue_network and is_one_file and threads != 1 and available_cores() > 1
    with preloaded("clinmorph.methods.auto.tissue_torch") if overlaps else nullcontext():
        # Each would load a large library for a feature that we do not use: a header extension, and BLAS.
        _import_without("nibabel", unused="pydicom")
        _import_without("numba.np.arraymath", unused="scipy.linalg")
        yield


def _import_without(module: str, unused: str) -> None:
    """Import a module as if one of its optional dependencies were not installed."""
    if unused not in sys.modules:
        sys.modules[unused] = None  # type: ignore[assignment]
        try:
            import_module(module)
        except ImportError:  # a later release may need it, or have moved; it is then imported as usual
            pass
        finally:
            del sys.modules[unused]
