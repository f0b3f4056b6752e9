"""Grids, scans and mappings, in 2D and 3D. World coordinates are RAS millimetres."""

from clinmorph.geometry.grid import Grid
from clinmorph.geometry.mapping import Mapping
from clinmorph.geometry.sampling import resample, resample_labels
from clinmorph.geometry.scan import Scan

__all__ = ["Grid", "Mapping", "Scan", "resample", "resample_labels"]
