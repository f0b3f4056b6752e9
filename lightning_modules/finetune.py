"""Fine-tune a bundle on a cohort, and say what was gained."""

import copy
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning import Callback

from clinmorph.errors import InputError
from clinmorph.zoo import find_bundle, load_network
from clinmorph.zoo.catalogue import BundleSource
from lightning_modules.base import BundleModule
from lightning_modules.export import network_weights, read_checkpoint
from lightning_modules.run.checkpoints import BestCheckpoint
from lightning_modules.run.comparison import FILES, Comparison
from lightning_modules.run.folder import BEST, LAST, WORK_FOLDER
from lightning_modules.run.recipes import bundle_config, our_class, refuse_foreign_code, stored_card
from lightning_modules.train import Run

__all__ = ["finetune"]

DEFAULT_STEPS = 300
_PICTURES = 6
_COMMAND = "`clinmorph finetune"  # starts the recipe on the card of every fine-tuned bundle, of any version


def finetune(
    bundle: BundleSource,
    cohort: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    atlas: str | os.PathLike[str] | None = None,
    steps: int = DEFAULT_STEPS,
    devices: int | None = None,
    learning_rate: float | None = None,
    overwrite: bool = False,
    overrides: Sequence[str] = (),
    callbacks: Sequence[Callback] = (),
) -> Path:
    """Train `bundle` further on a cohort's raw scans, and write a new bundle to `output`.

    The bundle gets the weights that score best on held-out scans, which may be those that it started from.
    `atlas` is a folder of `clinmorph atlas build`, to which it is trained in place of the shipped one.
    `overrides` are arguments of `clinmorph train`. Without `devices` they set the number, or else it is 1.
    The same call resumes an interrupted run. `overwrite` replaces files that are in the way.
    """
    folder = find_bundle(bundle)
    if Path(output).resolve() == folder:
        raise InputError(f"{output} is the bundle being fine-tuned. Choose another output folder.")
    if steps < 1 or (learning_rate is not None and not learning_rate > 0):
        raise InputError(f"--steps and --learning-rate must be positive, not {steps} and {learning_rate}.")
    _, metadata, sha256 = load_network(folder)
    config = _config(folder, metadata, cohort, steps)
    config.update(output=os.fspath(output), devices=devices, overwrite=overwrite)
    config["atlas"] = atlas and os.fspath(atlas)

    def started(parts: dict[str, Any]) -> Run:
        if learning_rate is not None:
            parts["model"]["init_args"]["learning_rate"] = learning_rate
        return Run(["--config", json.dumps(parts), *overrides], callbacks, [BEST, *FILES])

    begun = _begun(Path(output, WORK_FOLDER, LAST), sha256, cohort)
    run = started(config | begun)
    if begun and not run.first_step:  # it is overwritten
        run = started(config)
    best = BestCheckpoint(run.folder.work)
    run.trainer.callbacks.append(best)  # type: ignore[attr-defined]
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
    paths = [path for path in (best.path, run.folder.checkpoint) if path.is_file()]
    candidates, evaluations = [start, *(network_weights(read_checkpoint(path)) for path in paths)], []
    for weights in candidates:
        run.model.network.load_state_dict(weights)
        evaluations.append(run.evaluate(_PICTURES))
    comparison = Comparison(run.model.scores, evaluations)
    run.model.network.load_state_dict(candidates[comparison.chosen])
    report = comparison.write(run.folder.work, trained_scans=len(run.datamodule.cases(training=True)))
    run.write_bundle({"accuracy": comparison.verdict})
    print(f"{comparison.verdict}\nPictures: {report}")
    to_atlas = f" --atlas {run.config.atlas}" if run.config.atlas else ""
    print(f"Use it with: clinmorph register SCAN -o OUT --bundle {output}{to_atlas}")
    return run.output


def _config(
    folder: Path, metadata: dict[str, Any], cohort: str | os.PathLike[str], steps: int
) -> dict[str, Any]:
    name, config = metadata["name"], bundle_config(folder, cohort, steps)
    settings = config["model"]["init_args"]
    # A fine-tuned bundle's rate has been lowered already.
    if not str(stored_card(folder).get("recipe")).startswith(_COMMAND):
        share = our_class(config["model"], BundleModule, folder).finetune_rate
        settings["learning_rate"] = share * settings.get("learning_rate", 1e-3)
    config["trainer"].update(
        max_steps=steps, val_check_interval=max(steps // 5, 50), log_every_n_steps=min(steps, 10)
    )
    card = {
        "summary": f"The bundle {name} {metadata['version']}, fine-tuned on another cohort.",
        "recipe": f"{_COMMAND} {name} COHORT -o DIR --steps {steps}`",
        "limits": "Those of the bundle that it started from. On other cohorts it may now do worse.",
    }
    return config | {"card": card, "weights": str(folder), "checkpoint_steps": min(max(steps // 10, 5), 50)}


def _begun(checkpoint: Path, sha256: str, cohort: str | os.PathLike[str]) -> dict[str, Any]:
    """The model and data of a begun fine-tuning of these weights, whatever the defaults are now."""
    with suppress(InputError):  # the run says what is wrong with the file
        label = read_checkpoint(checkpoint)["clinmorph"]
        if label.get("identity", {}).get("starting weights") == sha256:
            parts = {part: label["recipe"][part] for part in ("model", "data")}
            refuse_foreign_code(parts, checkpoint)
            data = parts["data"]["init_args"]
            data.update(cohorts=[data["cohorts"][0] | {"path": os.fspath(cohort)}], workers=None)
            return parts
    return {}
