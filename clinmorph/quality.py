"""The public home of `Quality`."""

from clinmorph.results.quality import Quality

__all__ = ["Quality"]
