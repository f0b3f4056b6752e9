"""The atlas that scans are registered to."""

from clinmorph.atlas.model import Atlas, load_atlas

__all__ = ["Atlas", "load_atlas"]
