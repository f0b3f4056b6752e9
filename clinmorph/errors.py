"""The two failures that users see as one plain message."""

__all__ = ["InputError", "RegistrationError"]


class InputError(ValueError):
    """A file or an option cannot be used. The message names it and the cause. Exit status 2."""


class RegistrationError(RuntimeError):
    """The input was readable, but no usable alignment was found. Exit status 1."""
