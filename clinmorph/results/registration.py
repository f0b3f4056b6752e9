"""A finished registration, and the result folder that it writes."""

import json
import os
import platform
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph._version import __version__
from clinmorph.geometry import Grid
from clinmorph.io import write_image
from clinmorph.io.atomic import refuse_overwriting, whole_folder
from clinmorph.io.transforms import write_field
from clinmorph.results.alignment import Alignment
from clinmorph.results.folder import FILES, FORMAT_VERSION, RESULT
from clinmorph.runtime.parallel import thread_count
from clinmorph.runtime.stopwatch import timed
from clinmorph.solvers.atlas_views import views_of

_FIELD_VOXELS = 1_000_000  # about 2 mm for a head, which holds every deformation that we make
_PLANE_FIELD_PIXELS = 2_500_000
_ON_SCAN_GRID = ("labels", "atlas_in_scan")
_ON_ATLAS_GRID = ("scan_in_atlas", "confidence", "lesions_in_atlas")
_LIBRARIES = ("numpy", "numba", "nibabel", "torch")


class Registration(Alignment):
    """What `clinmorph.register` returns: an `Alignment` that can be saved."""

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result folder, whole or not at all. Other files in it are left alone."""
        refuse_overwriting(self._inputs, [Path(folder) / name for name in FILES])
        with whole_folder(folder, marker=RESULT, stale=FILES) as partial:
            self._write(partial)

    def _write(self, folder: Path) -> None:
        from clinmorph.results.report import write_report  # a caller who never saves needs no templates

        seconds, scan, atlas = dict(self.seconds), self.scan, self.atlas
        inverse = self.mapping.inverse()
        # to_scan.nii.gz reaches past the scan to the whole brain, as ITK moves no point outside a field.
        brain_mm = None if atlas.brain is None else inverse(views_of(atlas).outline_mm)
        # Compression is serial, so each file is written while the next is computed.
        with ThreadPoolExecutor(thread_count()) as pool:
            with timed(seconds, "resampling"):
                writes = [
                    pool.submit(write_field, folder / "to_atlas.nii.gz", inverse, _field_grid(atlas.grid)),
                    pool.submit(
                        write_field, folder / "to_scan.nii.gz", self.mapping, _field_grid(scan.grid, brain_mm)
                    ),
                ]
                for image, names in ((scan, _ON_SCAN_GRID), (atlas.image, _ON_ATLAS_GRID)):
                    for name in names:
                        if (data := getattr(self, name)) is not None:
                            path = folder / f"{name}.nii.gz"
                            writes.append(pool.submit(write_image, path, data, image.grid, image.header))
            with timed(seconds, "report"):
                write_report(self, folder / "report.html")
            with timed(seconds, "writing"):
                for write in writes:
                    write.result()
        (folder / RESULT).write_text(json.dumps(self._summary(seconds), indent=1) + "\n", encoding="utf-8")

    def _summary(self, seconds: dict[str, float]) -> dict[str, Any]:
        scan, atlas = self.scan, self.atlas
        libraries = {name: str(sys.modules[name].__version__) for name in _LIBRARIES if name in sys.modules}
        libraries |= self._versions
        return {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "settings": self.settings,
            "quality": asdict(self.quality),
            "warnings": self.warnings,
            "atlas": {
                "image": atlas.image_path and str(atlas.image_path),
                "labels": atlas.labels_path and str(atlas.labels_path),
            },
            "scan": {
                "shape": scan.grid.shape,
                "spacing_mm": scan.grid.spacing_mm.round(4).tolist(),
                "slice_axis": scan.slice_axis,
                "thickness_mm": scan.thickness_mm,
            },
            "affine_scan_to_atlas": self.mapping.affine.tolist(),
            "volumes_ml": {label: round(ml, 4) for label, ml in self.volumes_ml.items()},
            "lesions": self._lesion_volumes(),
            "seconds": {stage: round(value, 3) for stage, value in seconds.items()},
            "versions": {"clinmorph": __version__, "python": platform.python_version(), **libraries},
            "weights_sha256": self.weight_hashes,
        }

    def _lesion_volumes(self) -> dict[str, float] | None:
        if self.lesions is None or self.lesions_in_atlas is None:
            return None
        before_ml = int(self.lesions.sum()) * self.scan.grid.voxel_volume_mm3 / 1000
        return {
            "volume_ml_in_scan": before_ml,
            "volume_ml_after_affine": before_ml * abs(float(np.linalg.det(self.mapping.affine))),
            "volume_ml_in_atlas": int(self.lesions_in_atlas.sum()) * self.atlas.grid.voxel_volume_mm3 / 1000,
        }


def _field_grid(grid: Grid, also_mm: np.ndarray | None = None) -> Grid:
    field_mm3 = np.prod(grid.shape) * grid.voxel_volume_mm3
    count = _FIELD_VOXELS if grid.ndim == 3 else _PLANE_FIELD_PIXELS
    return grid.covering(
        max((field_mm3 / count) ** (1 / grid.ndim), min(grid.spacing_mm.min(), 2.0)), also_mm
    )
