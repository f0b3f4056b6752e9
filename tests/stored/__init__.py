"""Files that earlier releases wrote. They also serve as tiny bundles and scans for other tests."""

from pathlib import Path

V1 = Path(__file__).parent / "v1"
KINDS = ("sparsevm", "voxelmorph", "flowreg_a", "flowreg_o", "tissue")
