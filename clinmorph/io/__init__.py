"""Reading and writing images, transforms and tables."""

from clinmorph.io.images import read_image, read_labels, read_mask, read_scan
from clinmorph.io.inputs import Input
from clinmorph.io.nifti import write_image

__all__ = ["Input", "read_image", "read_labels", "read_mask", "read_scan", "write_image"]
