"""Fine-tune a bundle on a cohort, and say what was gained."""

import copy
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning import Callback

from clinmorph.errors import InputError
from clinmorph.zoo import find_bundle, load_network
from clinmorph.zoo.catalogue import BundleSource
from lightning_modules.base import BundleModule
from lightning_modules.export import network_weights, read_checkpoint
from lightning_modules.run.best import BestCheckpoint
from lightning_modules.run.comparison import Comparison
from lightning_modules.run.recipes import bundle_config, card_recipe, our_class
from lightning_modules.train import WORK_FOLDER, Run

__all__ = ["finetune"]

DEFAULT_STEPS = 300
_PICTURES = 6
_COMMAND = "`clinmorph finetune"  # starts the recipe on the card of every fine-tuned bundle, of any version


def finetune(
    bundle: BundleSource,
    cohort: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    steps: int = DEFAULT_STEPS,
    devices: int | None = None,
    learning_rate: float | None = None,
    overrides: Sequence[str] = (),
    callbacks: Sequence[Callback] = (),
) -> Path:
    """Train `bundle` further on a cohort's raw scans, and write a new bundle to `output`.

    The bundle gets the weights that score best on held-out scans, which may be those that it started from.
    `overrides` are arguments of `clinmorph train`. Without `devices` they set the number, or else it is 1.
    The same call resumes an interrupted run.
    """
    folder = find_bundle(bundle)
    if Path(output).resolve() == folder:
        raise InputError(f"{output} is the bundle being fine-tuned. Choose another output folder.")
    if steps < 1 or (learning_rate is not None and not learning_rate > 0):
        raise InputError(f"--steps and --learning-rate must be positive, not {steps} and {learning_rate}.")
    metadata = load_network(folder)[1]
    work_folder = Path(output) / WORK_FOLDER
    # A run resumes as it began, whatever the defaults are now. Version 1's had neither teacher nor replay.
    begun = _begun_recipe(work_folder / "last.ckpt")
    is_taught = begun is None or begun["data"]["init_args"].get("anatomy")
    if begun is not None and learning_rate is None:
        learning_rate = begun["model"]["init_args"].get("learning_rate")
    name, config = metadata["name"], bundle_config(folder, cohort, steps if is_taught else None)
    settings = config["model"]["init_args"]
    module = our_class(config["model"], BundleModule, folder)
    if begun is not None:
        for weight in module.finetune_weights:
            settings.pop(weight, None)
            if weight in begun["model"]["init_args"]:
                settings[weight] = begun["model"]["init_args"][weight]
    # A fine-tuned bundle's rate has been lowered already.
    share = 1.0 if card_recipe(folder).startswith(_COMMAND) else module.finetune_rate
    settings["learning_rate"] = learning_rate or share * settings.get("learning_rate", 1e-3)
    config["trainer"].update(max_steps=steps, val_check_interval=max(steps // 5, 50))
    config["trainer"]["log_every_n_steps"] = min(steps, 10)
    config.update(
        output=os.fspath(output), weights=str(folder), checkpoint_steps=min(max(steps // 10, 5), 50)
    )
    config["card"] = {
        "summary": f"The bundle {name} {metadata['version']}, fine-tuned on another cohort.",
        "data": list(metadata["clinmorph"].get("data", [])),
        "data_notes": "Fine-tuned on a cohort of its maker's, whose terms apply as well.",
        "recipe": f"{_COMMAND} {name} COHORT -o DIR --steps {steps}`",
        "limits": "Those of the bundle that it started from. On other cohorts it may now do worse.",
    }

    best = BestCheckpoint(work_folder / "best.ckpt")
    run = Run(
        ["--config", json.dumps({**config, "devices": devices}), *overrides],
        private_cohort=True,
        callbacks=[*callbacks, best],
    )
    best.path = run.work_folder / best.path.name  # a sweep's runs each have a folder
    if not run.datamodule.cases(training=False):
        raise InputError(f"{cohort} has no scan to hold out. Fine-tuning needs at least two scans.")
    if run.config.prepare_only:
        run.prepare()
        return run.output
    start = copy.deepcopy(run.model.network.state_dict())
    run.fit()
    if not run.trainer.is_global_zero:
        return run.output
    # The starting weights are scored last, when no other rank is kept waiting.
    paths = [path for path in (best.path, run.checkpoint) if path.is_file()]
    candidates, evaluations = [start, *(network_weights(read_checkpoint(path)) for path in paths)], []
    for weights in candidates:
        run.model.network.load_state_dict(weights)
        evaluations.append(run.evaluate(_PICTURES))
    comparison = Comparison(run.model.scores, evaluations)
    run.model.network.load_state_dict(candidates[comparison.chosen])
    report = comparison.write(run.work_folder, trained_scans=len(run.datamodule.cases(training=True)))
    run.write_bundle({"accuracy": comparison.verdict})
    print(f"{comparison.verdict}\nPictures: {report}")
    print(f"Use it with: clinmorph register SCAN -o OUT --bundle {output}")
    return run.output


def _begun_recipe(checkpoint: Path) -> dict[str, Any] | None:
    return read_checkpoint(checkpoint)["clinmorph"]["recipe"] if checkpoint.is_file() else None
