"""A finished registration, and the result folder that it writes."""

import json
import os
import platform
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from clinmorph._version import __version__
from clinmorph.geometry import Grid, Mapping
from clinmorph.io import write_image
from clinmorph.io.atomic import refuse_overwriting, whole_folder
from clinmorph.io.nifti import standard_header
from clinmorph.io.transforms import write_field, write_matrix
from clinmorph.results import bids as derivatives
from clinmorph.results.alignment import Alignment
from clinmorph.results.folder import FORMAT_VERSION, REGIONS, RESULT, files_in
from clinmorph.results.regions import write_regions
from clinmorph.runtime.parallel import thread_count
from clinmorph.runtime.stopwatch import timed
from clinmorph.solvers.atlas_views import views_of

_FIELD_VOXELS = 1_000_000  # about 2 mm for a head, which holds every deformation that we make
_PLANE_FIELD_PIXELS = 2_500_000
_LIBRARIES = ("numpy", "numba", "nibabel", "torch")

# Computes a file's content, and returns its writer and that writer's arguments after the path.
_Output = Callable[[], tuple[Any, ...]]


class Registration(Alignment):
    """What `clinmorph.register` returns: an `Alignment` that can be saved."""

    def save(self, folder: str | os.PathLike[str], *, bids: bool = False) -> None:
        """Write the result folder, whole or not at all. Other files in it are left alone.

        With `bids`, the folder is also a BIDS derivatives data set, unless the registration has failed.
        """
        folder, stale, outputs = Path(folder), files_in(Path(folder)), self._outputs()
        refuse_overwriting(self._inputs, [folder / file for file in (*stale, *outputs)])
        name = derivatives.name_of_one(folder, self._file_names)
        if bids:
            derivatives.check_root(folder)
            derivatives.check_free(folder, name)
        with whole_folder(folder, marker=RESULT, stale=stale) as partial:
            self._write(partial, outputs)
            derivatives.withdraw(folder, name.owner)
        if bids and self.quality.status != "failed":
            derivatives.export(folder, name.owner, folder, name)

    def _outputs(self) -> dict[str, _Output]:
        """Every file but the report and the manifest, the slowest first. Nothing is computed yet."""
        outputs: dict[str, _Output] = {}

        def image(name: str, space: str, compute: Callable[..., Any], *arguments: str) -> None:
            grid = self.grid_of(space)
            owner = {"scan": self.scan, "atlas": self.atlas.image}.get(space)
            header = standard_header(grid) if owner is None else owner.header
            outputs[f"{name}.nii.gz"] = lambda: (write_image, compute(*arguments), grid, header)

        def field(name: str, mapping: Mapping, grid: Grid) -> None:
            outputs[f"{name}.nii.gz"] = lambda: (write_field, mapping, grid)

        def matrix(name: str, mapping: Mapping) -> None:
            outputs[f"{name}.txt"] = lambda: (write_matrix, mapping)

        # The scan's fields reach past it to the whole brain, as ITK moves no point outside a field.
        has_brain = self.atlas.brain is not None
        brain_mm = self.mapping.inverse()(views_of(self.atlas).outline_mm) if has_brain else None
        for space in ("atlas", *self.spaces):
            mapping, back = self.mapping_to(space), "to_scan" if space == "atlas" else f"from_{space}"
            field(f"to_{space}", mapping.inverse(), _field_grid(self.grid_of(space)))
            field(back, mapping, _field_grid(self.scan.grid, brain_mm))
        for space in self.spaces:
            image(f"scan_in_{space}", space, self.scan_in, space)
            if self.lesions is not None:
                image(f"lesions_in_{space}", space, self.lesions_in, space)
        for name, sequence in self.sequences.items():
            matrix(f"{name}_to_scan", sequence.to_scan.inverse())
            for space in (*self.spaces, "atlas", "scan"):
                image(f"{name}_in_{space}", space, self.sequence_in, name, space)
        for name, space, is_wanted in (
            ("labels", "scan", self.atlas.labels is not None),
            ("brain_mask", "scan", has_brain),
            ("atlas_in_scan", "scan", True),
            ("scan_in_atlas", "atlas", True),
            ("confidence", "atlas", True),
            ("lesions_in_atlas", "atlas", self.lesions is not None),
        ):
            if is_wanted:
                image(name, space, lambda name: getattr(self, name), name)
        if self._drawn is not None:
            image("lesions_in_scan", "scan", lambda: self.lesions)
        for one in self._parcellations:
            image(f"parcellation_{one.name}", "scan", lambda name: self.parcellations[name], one.name)
        if self.atlas.labels is not None and self.scan.grid.ndim == 3:
            outputs[REGIONS] = lambda: (write_regions, self.regions)
        return outputs

    def _write(self, folder: Path, outputs: dict[str, _Output]) -> None:
        from clinmorph.results.report import write_report  # a caller who never saves needs no templates

        seconds, writes = dict(self.seconds), []
        # Compression is serial, so each file is written while the next is computed.
        with ThreadPoolExecutor(thread_count()) as pool:
            with timed(seconds, "resampling"):
                for name, output in outputs.items():
                    writer, *content = output()
                    writes.append(pool.submit(writer, folder / name, *content))
            with timed(seconds, "report"):
                write_report(self, folder / "report.html")
            with timed(seconds, "writing"):
                for write in writes:
                    write.result()
        summary = self._summary(seconds) | {"files": sorted([*outputs, "report.html", RESULT])}
        (folder / RESULT).write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")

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
                "label_names": atlas.label_names,
            },
            "scan": {
                "shape": scan.grid.shape,
                "spacing_mm": scan.grid.spacing_mm.round(4).tolist(),
                "slice_axis": scan.slice_axis,
                "thickness_mm": scan.thickness_mm,
            },
            "affine_scan_to_atlas": self.mapping.affine.tolist(),
            "volumes_ml": {label: round(ml, 4) for label, ml in self.volumes_ml.items()},
            "brain_ml": None if self.brain_ml is None else round(self.brain_ml, 4),
            "intracranial_ml": None if self.intracranial_ml is None else round(self.intracranial_ml, 1),
            "lesions": self._lesion_volumes(),
            "lesions_drawn_on": self.drawn_lesions and self.drawn_lesions.drawn_on,
            "spaces": self.spaces,
            "parcellations": {one.name: one.space.name for one in self._parcellations},
            "sequences": {
                name: {
                    "shape": sequence.image.grid.shape,
                    "affine": sequence.image.grid.affine.tolist(),
                    "affine_to_scan": sequence.to_scan.affine.tolist(),
                }
                for name, sequence in self.sequences.items()
            },
            "seconds": {stage: round(value, 3) for stage, value in seconds.items()},
            "versions": {"clinmorph": __version__, "python": platform.python_version(), **libraries},
            "weights_sha256": self.weight_hashes,
        }

    def _lesion_volumes(self) -> dict[str, float] | None:
        if self.drawn_lesions is None or self.lesions_in_atlas is None:
            return None
        before_ml = self.drawn_lesions.volume_ml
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
