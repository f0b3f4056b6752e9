"""The atlas that scans are registered to."""

from clinmorph.atlas.model import Atlas, Target, load_atlas

__all__ = ["Atlas", "Target", "load_atlas"]
