"""Register, run MONAI, fine-tune and step every recipe on a GPU, with the demo's data alone.

Other options, such as --data.workers=8 or --devices=2, go to `clinmorph train` for each recipe.
"""

import gc
import io
import multiprocessing
import os
import signal
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, wait
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn

import monai.bundle
import numpy as np
import torch

import clinmorph
from benchmarks.harness.command import exit_with, parser_for
from benchmarks.speed.demo_recipes import demo_recipe, write_heads
from benchmarks.speed.step_timer import StepTimer
from clinmorph.atlas import load_atlas
from clinmorph.atlas.demo_cohort import write_demo_cohort
from clinmorph.errors import InputError, RegistrationError
from clinmorph.io import read_labels
from clinmorph.methods.table import METHODS
from clinmorph.runtime.parallel import available_cores, set_thread_count
from clinmorph.zoo import find_bundle, load_network
from clinmorph.zoo.catalogue import INFERENCE
from lightning_modules.finetune import finetune
from lightning_modules.run.configs import recipe_names
from lightning_modules.train import train

_CHECKS = ("register", "monai", "finetune", "train")
_MOST_MM = 0.1
_MOST_SECONDS_A_CHECK = 300
_BUNDLE = "sparsevm"


class Checks:
    """Each check gives its figures or raises. What they need of the CPU is made meanwhile, in `pool`."""

    def __init__(self, options: Namespace, overrides: list[str], scratch: Path) -> None:
        self.options, self.overrides, self.scratch = options, overrides, scratch
        self.cohort, self.heads = write_demo_cohort(scratch / "demo", load_atlas(), 2), write_heads(scratch)
        self.scan = self.cohort.with_name("head01.nii.gz")
        labels, grid = read_labels(self.cohort.with_name("head01_labels.nii.gz"))
        self.brain_mm = grid.to_world(np.argwhere(labels)[::7])
        self.training = [
            f"--data.cache={options.work / 'gpu-check-cache'}",
            f"--trainer.accelerator={options.device}",
            "--trainer.enable_progress_bar=false",
        ]

    def chosen(self, pool: ProcessPoolExecutor) -> dict[str, Callable[[], str]]:
        options, checks, references = self.options, dict[str, Callable[[], str]](), dict[str, Future[Any]]()
        wanted = options.checks
        for method in [*options.methods * ("register" in wanted), *[_BUNDLE] * ("monai" in wanted)]:
            references[method] = references.get(method) or pool.submit(self.registered, method, "cpu")
        for method in options.methods if "register" in wanted else ():
            checks[f"register {method}"] = partial(self.register, method, references[method])
        if "monai" in wanted:
            checks[f"monai {_BUNDLE}"] = partial(self.monai, references[_BUNDLE])
        if "finetune" in wanted:
            cache = pool.submit(self.finetuned, "--prepare_only=true")
            checks[f"finetune {_BUNDLE}"] = partial(self.finetune, cache)
        if "train" in wanted:
            caches = [pool.submit(self.trained, recipe, "--prepare_only=true") for recipe in options.recipes]
            for recipe, cache in zip(options.recipes, caches, strict=True):
                checks[f"train {recipe}"] = partial(self.train, recipe, [cache] if options.small else caches)
        return checks

    def register(self, method: str, reference: Future[np.ndarray]) -> str:
        return compared(self.registered(method, self.options.device), reference.result())

    def monai(self, reference: Future[np.ndarray]) -> str:
        bundle = find_bundle(_BUNDLE)
        workflow = monai.bundle.ConfigWorkflow(
            str(bundle / INFERENCE),
            bundle_root=str(bundle),
            output_dir=str(self.scratch / "monai"),
            device=self.options.device,
            **dict[str, Any]({"dataset#data": [{"image": str(self.scan)}]}),
        )
        workflow.initialize()
        workflow.run()
        (item,) = workflow.parser.get_parsed_content("evaluator").state.output
        return compared(item["registration"].mapping(self.brain_mm), reference.result())

    def finetune(self, cache: Future[Path]) -> str:
        wait([cache])  # if it failed, so will this
        load_network(self.finetuned())
        return "wrote a bundle that loads"

    def train(self, recipe: str, caches: list[Future[Path]]) -> str:
        wait(caches)  # steps are timed on an idle machine
        timer = StepTimer(0 if self.options.small else self.options.seconds, self.scratch / "figures.txt")
        # With several devices the default is right: `ddp` would run this whole command again for each.
        group = [] if any("devices" in word for word in self.overrides) else ["--trainer.strategy=ddp"]
        load_network(self.trained(recipe, *group, "--trainer.profiler=simple", timer=timer))
        return timer.path.read_text()

    def registered(self, method: str, device: str) -> np.ndarray:
        return clinmorph.register(self.scan, method=method, device=device).mapping(self.brain_mm)

    def finetuned(self, *arguments: str) -> Path:
        overrides = [*self.training, *arguments]
        return finetune(_BUNDLE, self.cohort, self.scratch / "tuned", steps=2, overrides=overrides)

    def trained(self, recipe: str, *arguments: str, timer: StepTimer | None = None) -> Path:
        """It validates once, when the timer has stopped it."""
        config = demo_recipe(recipe, self.heads, 1 if self.options.small else 4, self.options.small)
        own = [f"--output={self.scratch / Path(recipe).stem}", f"--trainer.val_check_interval={10**9}"]
        return train(
            [config, *self.training, *own, *arguments, *self.overrides], callbacks=[timer] if timer else []
        )


def compared(points_mm: np.ndarray, reference_mm: np.ndarray) -> str:
    distances_mm = np.linalg.norm(points_mm - reference_mm, axis=-1)
    figures = f"{distances_mm.mean():.4f} mm from the CPU's on average, {distances_mm.max():.3f} at most"
    if not distances_mm.mean() < _MOST_MM:
        raise RegistrationError(figures)
    return figures


def run_checks(checks: dict[str, Callable[[], str]]) -> int:
    """A line for each at once. At the end, what each failure printed, and its traceback."""

    def give_up(*_: Any) -> NoReturn:
        raise TimeoutError(f"It took over {_MOST_SECONDS_A_CHECK} seconds.")

    failures, before = [], signal.signal(signal.SIGALRM, give_up)
    for name, check in checks.items():
        started, printed = time.perf_counter(), io.StringIO()
        signal.alarm(_MOST_SECONDS_A_CHECK)
        try:
            with redirect_stdout(printed), redirect_stderr(printed):
                verdict, figures = "ok", check()
        except Exception as error:
            verdict, figures = "FAILED", repr(error)[:150]
            failures.append(f"\n=== {name}\n{printed.getvalue()[-1000:]}{traceback.format_exc()}")
        signal.alarm(0)
        print(f"{verdict:6} {name:24} {time.perf_counter() - started:4.0f} s  {figures}", flush=True)
        gc.collect()  # a trainer's loaders and tensors are in cycles
    signal.signal(signal.SIGALRM, before)
    print(*failures, f"{len(checks) - len(failures)} of {len(checks)} checks passed.", sep="\n")
    return int(bool(failures))


def _work_quietly(threads: int) -> None:
    os.environ["OMP_NUM_THREADS"] = str(threads)
    set_thread_count(threads)
    torch.set_num_threads(1)
    sys.stdout = sys.stderr = io.StringIO()


def main(arguments: list[str] | None = None) -> int:
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("--device", choices=["cuda", "cpu"], default="cuda")
    add("--checks", nargs="+", choices=_CHECKS, default=_CHECKS)
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--recipes", nargs="+", default=recipe_names(), help="names or files; default: all")
    add("--seconds", type=float, default=4, help="of each recipe's steps, whose second half is timed")
    add("--small", action="store_true", help="coarse voxels and two steps, whose speed means nothing")
    options, overrides = parser.parse_known_args(arguments)
    if options.device == "cuda" and not torch.cuda.device_count():
        raise InputError("PyTorch finds no GPU. `make gpu-check DEVICE=cpu` runs the checks without one.")
    cores = available_cores()
    # Forked, so that nothing is imported twice, and before this process uses CUDA.
    workers = max(cores - 1, 1), multiprocessing.get_context("fork"), _work_quietly, (max(cores // 8, 1),)
    with TemporaryDirectory() as scratch, ProcessPoolExecutor(*workers) as pool:
        checks = Checks(options, overrides, Path(scratch)).chosen(pool)
        name = torch.cuda.get_device_name() if options.device == "cuda" else "No GPU"
        print(f"{name}, {cores} cores, PyTorch {torch.__version__}", flush=True)
        return run_checks(checks)


if __name__ == "__main__":
    exit_with(main)
