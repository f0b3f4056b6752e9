"""Atlas registration for thick-slice clinical brain MRI. Research software, not a medical device."""

from clinmorph._version import __version__
from clinmorph.errors import InputError, RegistrationError

__all__ = ["InputError", "RegistrationError", "__version__"]
