"""The small networks of the papers' experiments: the shipped recipes, trained without labels."""

import json
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.harness.command import CHECKOUT
from benchmarks.harness.datasets import BenchmarkCase, stripped_training_cohort
from clinmorph.atlas import load_atlas
from clinmorph.geometry import Mapping
from clinmorph.io import read_scan
from clinmorph.methods.table import METHODS
from clinmorph.plan import make_plan
from clinmorph.solvers.affine.search import align_affine

# Each loss's configs, and the lambda that the `smoothness` experiment chose for it.
LOSSES = {
    "VoxelMorph": (("voxelmorph",), 10.0),
    "SparseVM-SMSE": (("sparsevm", "sparsevm_smse"), 3.0),
    "SparseVM-SLCC": (("sparsevm",), 3.0),
}
_WINDOW_MM = 15.0  # the recipes'
_FLOWREG_LAMBDA = 0.5


def mapping_by(case: BenchmarkCase, method: str = "auto", **choices: Any) -> Mapping:
    """A network's mapping, without the segmentations of a whole registration. Choices are `make_plan`'s."""
    plan = make_plan(method, **choices)
    chosen = METHODS[plan.method]
    start = start_of(case, chosen.rigid_start)
    return chosen.load()(read_scan(case.image), plan.target, start, None, plan.options)


@cache
def start_of(case: BenchmarkCase, rigid: bool = False) -> Mapping:
    return align_affine(read_scan(case.image), load_atlas(), rigid)


@dataclass(frozen=True)
class Trainings:
    """Trains bundles below `work`. A finished one is kept, and an interrupted one resumes.

    All learn from skull-stripped T1 scans with one slice in seven, like the scans that they are scored on.
    """

    work: Path
    data: Path
    steps: int
    seed: int

    def with_loss(self, name: str, smoothness_weight: float | None = None) -> str:
        configs, chosen_weight = LOSSES[name]
        weight = chosen_weight if smoothness_weight is None else smoothness_weight
        return self._train(f"{name}-lambda-{weight:g}", configs, {"model.smoothness_weight": weight})

    def with_window(self, window_mm: float) -> str:
        """SLCC's network, with another window."""
        name = "SparseVM-SLCC"
        if window_mm == _WINDOW_MM:
            return self.with_loss(name)
        configs, weight = LOSSES[name]
        settings = {"model.smoothness_weight": weight, "model.window_mm": window_mm}
        return self._train(f"{name}-window-{window_mm:g}", configs, settings)

    def with_alpha(self, alpha: float) -> str:
        """At the smoothness of FlowReg's authors, whose weight in our units depends on alpha."""
        weight = round(_FLOWREG_LAMBDA * 4**alpha / 8, 3)
        settings = {"model.alpha": alpha, "model.smoothness_weight": weight, "data.batch_size": 1}
        return self._train(f"FlowReg-O-alpha-{alpha:g}-lambda-{weight:g}", ("flowreg_o",), settings)

    def _train(self, name: str, configs: tuple[str, ...], settings: dict[str, Any]) -> str:
        folder = self.work.absolute() / "trained"
        bundle = folder / f"{name}-steps-{self.steps}-seed-{self.seed}"
        cohort = stripped_training_cohort(self.work, self.data)
        settings = settings | {
            "data.cohorts": [{"path": str(cohort.absolute()), "copies": 3, "slices": "paper"}],
            # Labels would hide what the image losses do, and neither paper uses them.
            "model.dice_weight": 0.0,
            "model.teacher_weight": 0.0,
            # The default lists follow each cohort's `slices`, and have no teacher and no tumours.
            **{f"data.{name}": None for name in ("anatomy", "painting", "preparation", "transforms")},
            "seed_everything": self.seed,
            "data.seed": self.seed,
            "trainer.max_steps": self.steps,
            "trainer.val_check_interval": self.steps,
            # In place of the recipe's card, which describes the shipped weights.
            "card": {"summary": f"{name}, trained without labels for an experiment.", "data": ["ixi"]},
        }
        command = [sys.executable, "-m", "clinmorph", "train"]
        command += [f"--config={CHECKOUT / 'configs' / config}.yaml" for config in configs]
        command += [f"--{key}={json.dumps(value)}" for key, value in settings.items()]
        command += [f"--data.cache={folder / 'cache'}", f"--output={bundle}"]
        subprocess.run(command, cwd=CHECKOUT, check=True, stdout=sys.__stderr__)
        return str(bundle)
