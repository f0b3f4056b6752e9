"""Atlas registration for thick-slice clinical brain MRI. Research software, not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from clinmorph._version import __version__
from clinmorph.errors import InputError, RegistrationError

if TYPE_CHECKING:
    from clinmorph.api import register
    from clinmorph.results.registration import Registration

__all__ = [
    "InputError",
    "Registration",
    "RegistrationError",
    "__version__",
    "follow",
    "load",
    "register",
    "register_cohort",
]

_LAZY = {
    "follow": "clinmorph.cohort.api",
    "load": "clinmorph.cohort.api",
    "register": "clinmorph.api",
    "register_cohort": "clinmorph.cohort.api",
    "Registration": "clinmorph.results.registration",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `clinmorph --help` does not wait for Numba.
    if name not in _LAZY:
        raise AttributeError(f"module 'clinmorph' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
