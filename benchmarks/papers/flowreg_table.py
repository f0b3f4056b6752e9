"""FlowReg's own comparison: its nine measures, for its two stages and the four methods of its tables."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.comparison.results import is_peer, row_file
from benchmarks.harness.datasets import BenchmarkCase
from benchmarks.harness.runners import ISOTROPIC_MM, run_peer
from benchmarks.harness.tables import markdown
from benchmarks.papers.networks import mapping_by
from clinmorph.atlas import Atlas, load_atlas
from clinmorph.evaluation.measures import FLOWREG, MEASURES
from clinmorph.evaluation.other_tools import Transforms, read_transforms
from clinmorph.evaluation.registered import Registered
from clinmorph.evaluation.scan_measures import measure_scan
from clinmorph.evaluation.truth import read_truth
from clinmorph.geometry import Mapping
from clinmorph.io import read_scan
from clinmorph.io.atomic import whole_file
from clinmorph.io.cohorts import Case
from clinmorph.io.transforms import write_field
from clinmorph.runtime.input_warnings import ignore

# A peer and its settings, or a method of ours and its preset. The paper runs ANTs with its defaults.
COLUMNS = {
    "ANTs": "ants preset=SyN",
    "Demons": "demons",
    "elastix": "elastix",
    "VoxelMorph": "voxelmorph",
    "A": "flowreg affine",
    "A+O": "flowreg",
}
_ROWS = [one for one in MEASURES if one.family == FLOWREG or one.column == "dice"]


def table(values: dict[str, list[dict[str, float]]]) -> str:
    """Each method's mean over its scans, or the head angle's spread, with the best in bold."""
    rows = []
    for measure in _ROWS:
        by_method = [[scan.get(measure.column, np.nan) for scan in scans] for scans in values.values()]
        if np.isnan(by_method).all():
            continue
        is_angle = measure.column == "head_angle_degrees"
        cells = [format(one, measure.style) for one in (np.std if is_angle else np.mean)(by_method, axis=1)]
        best = (max if measure.larger_is_better else min)(measure.for_comparison(float(c)) for c in cells)
        marked = (f"**{cell}**" if measure.for_comparison(float(cell)) == best else cell for cell in cells)
        rows.append([f"{measure.title}, SD" if is_angle else measure.title, *marked])
    return markdown(["Measure", *values], rows)


def measured(method: str, case: BenchmarkCase, work: Path, python: str) -> dict[str, float]:
    """Kept in `work` until the method's code or weights change."""
    file = row_file(work, method, case).with_suffix(".flowreg.json")
    if not file.exists():
        if is_peer(method):
            mapping = invertible(run_peer(method, case, load_atlas(), 1, python).mapping, case)
        else:
            name, _, preset = method.partition(" ")
            mapping = mapping_by(case, name, preset=preset or None)
        with whole_file(file) as partial:
            partial.write_text(json.dumps(measures_of(mapping, case)), encoding="utf-8")
    values: dict[str, float] = json.loads(file.read_text(encoding="utf-8"))
    return values


def invertible(field: Mapping, case: BenchmarkCase) -> Mapping:
    """A peer's field as `clinmorph evaluate` reads it, with its affine apart. Whole, it inverts badly."""
    grid = read_scan(case.image).grid
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "to_scan.nii"
        write_field(path, field, grid.with_spacing(ISOTROPIC_MM))
        return read_transforms({"to_scan": path}, grid, load_atlas().grid).mapping


def measures_of(mapping: Mapping, case: BenchmarkCase) -> dict[str, float]:
    files = {"ventricles" if case.ventricles_only else "labels": case.truth}
    files |= {"lesions": case.lesions} if case.lesions else {}
    truth = read_truth(Case(case.id, case.image, files), True, ignore)
    scan, atlas = truth.scan, _without_skull(load_atlas()) if case.stripped else load_atlas()
    labels, in_atlas = atlas.labels_on(scan.grid, mapping), scan.resample(atlas.grid, mapping.inverse())
    result = Registered(atlas, "ok", scan.grid, Transforms(mapping, None), labels, *in_atlas)
    return {name: float(value) for name, value in measure_scan(result, truth).values.items()}


def _without_skull(atlas: Atlas) -> Atlas:
    """Against a whole head, a stripped brain would gain by swelling over the skull."""
    brain = ndimage.binary_fill_holes(atlas.brain | ndimage.binary_closing(atlas.brain, iterations=2))
    return replace(atlas, image=replace(atlas.image, data=atlas.image.data * brain))
