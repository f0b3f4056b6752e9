"""Where the default pipeline's time goes, and how it scales."""

import compileall
import json
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import clinmorph
from benchmarks.harness.command import CHECKOUT, exit_with, parser_for
from benchmarks.harness.datasets import load_cases
from benchmarks.harness.runners import run_register
from benchmarks.harness.tables import print_table
from clinmorph.geometry import resample
from clinmorph.io import read_scan, write_image


def main() -> None:
    options = parser_for(__doc__).parse_args()
    path = load_cases("clinical", options.work, options.data)[0].image
    scan = read_scan(path)
    fine = scan.grid.with_spacing((0.5, 0.5, scan.grid.spacing_mm[2] / 3.1))
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch)  # as installed: with its byte code, and no kernel compiled
        for name in ("clinmorph", "bundles"):
            shutil.copytree(CHECKOUT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
        compileall.compile_dir(source, quiet=1)
        out, large = Path(scratch) / "out", Path(scratch) / "large.nii.gz"
        write_image(large, resample(scan.data, scan.grid, fine).astype(np.int16), fine)
        stages, rows = {}, []
        for name, image, threads, repeats in (
            ("The first, which compiles the kernels", path, 2, 1),
            ("Later ones, 2 threads", path, 2, 3),
            ("Later ones, 1 thread", path, 1, 3),
            (f"0.5 mm pixels and {np.prod(fine.shape) / scan.data.size:.0f} times the voxels", large, 2, 3),
        ):
            costs = [run_register([image, "-o", out], threads, source) for _ in range(repeats)]
            seconds, peak = np.median(costs, axis=0)
            stages[name] = json.loads((out / "result.json").read_text())["seconds"]
            rows.append([name, f"{seconds:.1f}", f"{peak / 1e9:.2f}"])
        times = []
        for _ in range(4):
            started = time.perf_counter()
            clinmorph.register(path).save(out)
            times.append(time.perf_counter() - started)
        rows.append(["Inside a warm process, files included", f"{np.median(times[1:]):.1f}", ""])
    print_table(["Run", "Seconds", "Peak GB"], rows)
    for name in ("Later ones, 2 threads", "Later ones, 1 thread"):
        print(f"\n{name}:", ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in stages[name].items()))


if __name__ == "__main__":
    exit_with(main)
