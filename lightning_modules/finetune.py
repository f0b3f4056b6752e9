"""Fine-tune a bundle on a cohort, and say what was gained."""

import json
import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from clinmorph.errors import InputError
from clinmorph.zoo import find_bundle, load_network
from clinmorph.zoo.catalogue import INFERENCE, RECIPE, BundleSource, read_json
from lightning_modules.base import BundleModule
from lightning_modules.comparison import Comparison
from lightning_modules.data import CohortDataModule
from lightning_modules.train import Run

__all__ = ["finetune"]

_PICTURES = 6
_OUR_PACKAGES = ("lightning_modules.", "data_prep.", "clinmorph.networks.")
_TRAINER_KEYS = (
    "precision",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "max_steps",
    "val_check_interval",
)


def finetune(
    bundle: BundleSource,
    cohort: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    steps: int = 300,
    devices: int = 1,
    learning_rate: float | None = None,
    overrides: Sequence[str] = (),
) -> Path:
    """Train `bundle` further on a cohort's raw scans, and write a new bundle to `output`.

    `overrides` are arguments of `clinmorph train`. The same call resumes an interrupted run.
    """
    folder = find_bundle(bundle)
    if Path(output).resolve() == folder:
        raise InputError(f"{output} is the bundle being fine-tuned. Choose another output folder.")
    if steps < 1 or (learning_rate is not None and not learning_rate > 0):
        raise InputError(f"--steps and --learning-rate must be positive, not {steps} and {learning_rate}.")
    metadata = load_network(folder)[1]
    name, config = metadata["name"], bundle_config(folder, cohort)
    settings = config["model"]["init_args"]
    module = _our_class(config["model"], BundleModule, folder)
    settings["learning_rate"] = learning_rate or module.finetune_rate * settings.get("learning_rate", 1e-3)
    config["trainer"].update(max_steps=steps, val_check_interval=max(steps // 5, 50))
    config["trainer"]["log_every_n_steps"] = min(steps, 10)
    config.update(
        output=os.fspath(output), weights=str(folder), checkpoint_steps=min(max(steps // 10, 5), 50)
    )
    config["card"] = {
        "summary": f"The bundle {name} {metadata['version']}, fine-tuned on another cohort.",
        "data": list(metadata["clinmorph"].get("data", [])),
        "data_notes": "Fine-tuned on a cohort of its maker's, whose terms apply as well.",
        "recipe": f"`clinmorph finetune {name} COHORT -o DIR --steps {steps} --devices {devices}`",
        "limits": "Those of the bundle that it started from. On other cohorts it may now do worse.",
    }

    run = Run(["--config", json.dumps(config), "--devices", str(devices), *overrides], private_cohort=True)
    if not run.datamodule.cases(training=False):
        raise InputError(f"{cohort} has no scan to hold out. Fine-tuning needs at least two scans.")
    run.prepare()
    if not run.trainer.is_global_zero:
        run.fit()
        return run.output
    run.datamodule.prepare_data()
    before = run.evaluate(_PICTURES)
    run.fit()
    comparison = Comparison(run.model.scores, before, run.evaluate(_PICTURES))
    report = comparison.write(run.work_folder, trained_scans=len(run.datamodule.cases(training=True)))
    run.write_bundle({"accuracy": comparison.verdict})
    print(f"{comparison.verdict}\nPictures: {report}")
    print(f"Use it with: clinmorph register SCAN -o OUT --bundle {output}")
    return run.output


def bundle_config(folder: Path, cohort: str | os.PathLike[str]) -> dict[str, Any]:
    """A bundle's recipe, set to train its own network on `cohort`.

    A recipe may come from anywhere, and LightningCLI builds whatever class a config names. So only the
    model, the data and a few numbers are taken from it, and they may name only clinmorph's own classes.
    """
    try:
        recipe = json.loads(json.dumps(yaml.safe_load((folder / RECIPE).read_text(encoding="utf-8"))))
        model, data = (
            {**recipe[part], "init_args": {**recipe[part]["init_args"]}} for part in ("model", "data")
        )
        trainer = {key: value for key, value in recipe.get("trainer", {}).items() if key in _TRAINER_KEYS}
    except (OSError, ValueError, yaml.YAMLError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / RECIPE} is not a recipe of `clinmorph train`: {error}") from error
    arguments = dict(read_json(folder / INFERENCE)["network_def"])
    model["init_args"]["network"] = {"class_path": arguments.pop("_target_"), "init_args": arguments}
    _check_classes([model, data, trainer], folder)
    _our_class(model, BundleModule, folder)
    data_class = _our_class(data, CohortDataModule, folder)
    data["init_args"] = {**data_class.for_cohort(data["init_args"], os.fspath(cohort)), "cache": None}
    return {"model": model, "data": data, "trainer": trainer}


def _check_classes(node: Any, folder: Path) -> None:
    if isinstance(node, dict) and not str(node.get("class_path", _OUR_PACKAGES[0])).startswith(_OUR_PACKAGES):
        raise InputError(
            f"{folder / RECIPE} names {node['class_path']!r}, which is not one of clinmorph's classes."
        )
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _check_classes(child, folder)


def _our_class(node: dict[str, Any], base: type, folder: Path) -> Any:
    module, _, name = str(node.get("class_path")).rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError):
        found = None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(
            f"{folder / RECIPE} names {node.get('class_path')!r}, which is not a {base.__name__}."
        )
    return found
