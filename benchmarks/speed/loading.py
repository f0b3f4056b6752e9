"""How the cache's filling scales from one core to two, and the CPU time of each recipe's example.

Heads are synthesised from the shipped atlas. The filling is timed by the clock, so it needs an idle machine.
"""

import itertools
import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from benchmarks.harness.command import exit_with, parser_for
from benchmarks.harness.tables import print_table
from benchmarks.speed.demo_recipes import demo_recipe, write_heads
from clinmorph.atlas import load_atlas
from clinmorph.atlas.model import SHIPPED_FOLDER
from clinmorph.io import write_image
from clinmorph.io.tables import write_table
from clinmorph.runtime.thread_limit import limited_threads
from lightning_modules.data.processes import become_worker
from lightning_modules.data.stream import Stream
from lightning_modules.run.configs import recipe_names
from lightning_modules.train import Run


def _distinct_heads(folder: Path, count: int) -> Path:
    """The atlas, a little brighter each time: the cache knows a scan by its content."""
    atlas, labels = load_atlas(), SHIPPED_FOLDER / "labels.nii.gz"
    rows = [{"image": folder / f"head{number}.nii", "labels": labels} for number in range(count)]
    for number, row in enumerate(rows):
        write_image(row["image"], atlas.image.data * (1 + number / 100), atlas.grid)
    write_table(folder / "distinct.csv", ["image", "labels"], rows)
    return folder / "distinct.csv"


def _run(config: str, cache: Path) -> Run:
    return Run([config, f"--output={cache.parent / 'out'}", f"--data.cache={cache}", "--prepare_only=true"])


def filling_seconds(config: str, cache: Path, cores: int) -> float:
    os.environ["OMP_NUM_THREADS"] = str(cores)
    run, started = _run(config, cache), time.perf_counter()
    with limited_threads(cores):
        run.prepare()
    return time.perf_counter() - started


def example_costs(config: str, cache: Path, count: int) -> list[str]:
    """CPU milliseconds of an example, and of a step's batch."""
    run = _run(config, cache)
    run.prepare()
    become_worker(1)
    for _ in range(2):  # the first round loads the kernels
        examples, started = iter(Stream(run.datamodule)), time.process_time()
        for _ in itertools.islice(examples, count):
            pass
    example_ms = 1000 * (time.process_time() - started) / count
    return [f"{example_ms:.0f}", f"{example_ms * run.datamodule.batch_size:.0f}"]


def main() -> None:
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("--recipes", nargs="*", default=recipe_names(), help="names or files; default: all")
    add("--examples", type=int, default=60, help="timed for each recipe")
    add("--heads", type=int, default=4, help="in the timed filling of sparsevm's cache; 0 leaves it out")
    options = parser.parse_args()
    torch.set_num_threads(1)
    with TemporaryDirectory() as name:
        scratch, cache = Path(name), options.work / "gpu-check-cache"
        if options.heads:
            filling_seconds(demo_recipe("sparsevm", write_heads(scratch), 1), scratch / "warm-up", 1)
            config = demo_recipe("sparsevm", _distinct_heads(scratch, options.heads), 1)
            one, two = (filling_seconds(config, scratch / f"cache{cores}", cores) for cores in (1, 2))
            print(f"Filled in {one:.1f} s on one core and {two:.1f} s on two: {one / two:.2f} times.")
        configs = {recipe: demo_recipe(recipe, write_heads(scratch), 4) for recipe in options.recipes}
        rows = [[name, *example_costs(config, cache, options.examples)] for name, config in configs.items()]
    print_table(["Recipe", "CPU milliseconds an example", "A step"], rows)


if __name__ == "__main__":
    exit_with(main)
