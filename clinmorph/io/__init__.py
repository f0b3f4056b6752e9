"""Reading and writing images, transforms and tables."""

from clinmorph.io.images import read_labels, read_scan
from clinmorph.io.nifti import write_image

__all__ = ["read_labels", "read_scan", "write_image"]
