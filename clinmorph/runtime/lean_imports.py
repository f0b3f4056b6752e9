"""Import nibabel and Numba without two large libraries that they load for features which we do not use."""

import sys
from importlib import import_module


def import_leanly() -> None:
    """For a command's own process, before anything else imports either."""
    _import_without("nibabel", unused="pydicom")  # for a header extension
    _import_without("numba.np.arraymath", unused="scipy.linalg")  # for BLAS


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
