"""The one migration of what release 0.1.0 stored: its recipes, checkpoints and run folders."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from clinmorph.errors import InputError
from clinmorph.zoo import catalogue
from clinmorph.zoo.weights import file_sha256
from data_prep.training.pool import fingerprint
from lightning_modules.data import CohortDataModule
from lightning_modules.data.cache import files_of
from lightning_modules.data.module import LISTS

_TRANSFORMS = "anatomy|contrasts|heads|lesions|slabs|teacher|tumours"
_MOVES = {
    r"lightning_modules\.tissue\.(?=SliceDataModule$)": "lightning_modules.data.tissue.",
    r"lightning_modules\.(flowreg|tissue)_data\.": r"lightning_modules.data.\1.",
    r"lightning_modules\.(flowreg|tissue|voxelmorph)\.": r"lightning_modules.models.\1.",
    rf"data_prep\.({_TRANSFORMS})\.": "",
}
# In the order in which a run wrote them.
_REPORTS = ("training/finetune.json", "training/report.html")
_TEXTS = (
    catalogue.METADATA,
    catalogue.INFERENCE,
    catalogue.TRAIN,
    catalogue.RECIPE,
    catalogue.CARD,
    catalogue.DATA_TERMS,
    "LICENSE",
)


def current_recipe(recipe: Any, is_earlier: bool = False) -> Any:
    """A recipe or a part of one, in today's names. An earlier one is told by its model's path."""
    if isinstance(recipe, list):
        return [
            step for node in recipe for step in _current_steps(current_recipe(node, is_earlier), is_earlier)
        ]
    if not isinstance(recipe, dict):
        return recipe
    if isinstance(model := recipe.get("model"), dict):
        is_earlier |= _moved(model.get("class_path")) != model.get("class_path")
    return {
        key: _moved(value) if key in ("class_path", "_target_") else current_recipe(value, is_earlier)
        for key, value in recipe.items()
    }


def current_label(label: dict[str, Any]) -> dict[str, Any]:
    """Our part of a checkpoint. The hash of format 1 covers the transforms as written, so they are kept."""
    if label["format_version"] > 1:
        return label
    data = label["recipe"]["data"]["init_args"]
    lists = {name: data[name] for name in LISTS if data.get(name) is not None}
    return label | {"recipe": current_recipe(label["recipe"], True), "earlier_lists": lists}


def data_identity(data: CohortDataModule, label: dict[str, Any]) -> str:
    """`data.identity()` as the release that wrote `label` computed it."""
    if "earlier_lists" not in label:
        return data.identity()
    settings = data.sample_settings()
    for kind in type(data).__mro__:
        if kind.__name__ in ("RigidVolumes", "SliceDataModule"):
            settings[0] = settings[0].replace("CohortDataModule", kind.__name__)
    names = []
    for entry in data.entries:
        case, cohort = entry.case, entry.cohort
        parts = *settings, sorted(case.files), cohort.slices, cohort.synthesise, entry.training
        name = fingerprint(files_of(case), *parts, *case.choices.items())
        names += [f"{name}-{copy}.npz" for copy in range(len(entry.paths))]
    lists = {
        name: [_with_paths(step, data.listed.get(name, [])) for step in steps]
        for name, steps in label["earlier_lists"].items()
    }
    return fingerprint([], sorted(names), data.seed, *([lists] if lists else []))


def unchanged_files(output: Path) -> list[str]:
    """The files of a run's bundle and report that their dates show to be as the run left them.

    They were written at once and in a known order, just after the weights and apart from the checkpoint.
    A copy that lost the dates shows nothing.
    """
    with suppress(OSError, InputError, LookupError, TypeError):
        ours = catalogue.read_json(output / catalogue.METADATA)["clinmorph"]
        start = (output / catalogue.WEIGHTS).stat().st_mtime

        def ages_s(*names: str) -> dict[str, float]:
            return {n: (output / n).stat().st_mtime - start for n in names if (output / n).exists()}

        texts = ages_s(*_TEXTS)
        texts = {name: age for name, age in texts.items() if 0 <= age < min(*texts.values(), 2) + 0.25}
        if (
            ours["format_version"] == 1
            and ours["weights_sha256"] == file_sha256(output / catalogue.WEIGHTS)
            and abs(ages_s("training/last.ckpt")["training/last.ckpt"]) > 0.02
            and sorted(texts.values()) == list(texts.values())
        ):
            reports = [name for name, age in ages_s(*_REPORTS).items() if age <= 0]
            derived = [name for name, age in ages_s(catalogue.ONNX).items() if 0 <= age < 120]
            return [catalogue.WEIGHTS, *texts, *derived, *reports]
    return []


def _moved(name: Any) -> Any:
    for old, new in _MOVES.items():
        if isinstance(name, str) and re.match(old, name):
            return re.sub(old, new, name, count=1)
    return name


def _current_steps(step: Any, is_earlier: bool) -> list[Any]:
    """`RandContrastd` took two chances by name, and painted white-matter lesions too."""
    if not (isinstance(step, dict) and str(step.get("_target_")).rpartition(".")[2] == "RandContrastd"):
        return [step]
    old = {name: step.pop(name) for name in ("flair", "t2", "lesions") if name in step}
    if not all(isinstance(value, int | float) for value in old.values()):
        raise InputError(f"RandContrastd's chances are numbers, not {old}.")
    if old.keys() - {"lesions"} and not step.get("contrasts"):
        flair, t2 = old.get("flair", 0.55), old.get("t2", 0.15)
        step["contrasts"] = {"flair": flair, "t2": t2, "t1": max(1 - flair - t2, 0)}
    share = old.get("lesions", 0.7 if is_earlier or old else 0)
    lesions = {"_target_": "RandWhiteMatterLesionsd", "keys": step.get("keys"), "prob": share}
    return [step, lesions] if share else [step]


def _with_paths(step: dict[str, Any], current: list[dict[str, Any]]) -> dict[str, Any]:
    """An absolute path was hashed, but stored as PATH. Today's config has it."""
    twin = next((one for one in current if one["_target_"] == _moved(step["_target_"])), {})
    return {key: twin.get(key) if value == "PATH" else value for key, value in step.items()}
