"""What the networks find in a scan's acquired slices."""

from clinmorph.segmentation.tissues import Segmentation, segment_tissues

__all__ = ["Segmentation", "segment_tissues"]
