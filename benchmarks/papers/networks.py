"""The small networks of the papers' experiments: the shipped recipes, trained without labels."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.harness.command import CHECKOUT
from benchmarks.harness.datasets import stripped_training_cohort

# Each loss's configs, and the lambda that the `smoothness` experiment chose for it.
LOSSES = {
    "VoxelMorph": (("voxelmorph",), 10.0),
    "SparseVM-SMSE": (("sparsevm", "sparsevm_smse"), 3.0),
    "SparseVM-SLCC": (("sparsevm",), 3.0),
}


@dataclass(frozen=True)
class Trainings:
    """Trains bundles below `work`. A finished one is kept, and an interrupted one resumes."""

    work: Path
    data: Path
    steps: int
    seed: int

    def with_loss(self, name: str, smoothness_weight: float | None = None) -> str:
        """On skull-stripped T1 scans with one slice in seven, like the scans that it is scored on."""
        configs, chosen_weight = LOSSES[name]
        weight = chosen_weight if smoothness_weight is None else smoothness_weight
        cohort = stripped_training_cohort(self.work, self.data)
        cohorts = [{"path": str(cohort.absolute()), "copies": 3, "slices": "paper"}]
        settings = {"model.smoothness_weight": weight, "model.teacher_weight": 0.0, "data.cohorts": cohorts}
        return self._train(f"{name}-lambda-{weight:g}", configs, settings)

    def with_alpha(self, alpha: float, smoothness_weight: float) -> str:
        ixi = str((self.data / "ixi").absolute())
        cohorts = [{"path": ixi, "copies": 3, "slices": "clinical", "synthesise": True}]
        settings = {
            "model.alpha": alpha,
            "model.smoothness_weight": smoothness_weight,
            "data.cohorts": cohorts,
        }
        return self._train(
            f"FlowReg-O-alpha-{alpha:g}-lambda-{smoothness_weight:g}", ("flowreg_o",), settings
        )

    def _train(self, name: str, configs: tuple[str, ...], settings: dict[str, Any]) -> str:
        folder = self.work.absolute() / "trained"
        bundle = folder / f"{name}-steps-{self.steps}-seed-{self.seed}"
        settings = settings | {
            # Labels would hide what the image losses do, and neither paper uses them.
            "model.dice_weight": 0.0,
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
