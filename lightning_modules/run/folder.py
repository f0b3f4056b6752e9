"""A run's output folder: what may be replaced in it, and whether its checkpoint resumes."""

import inspect
import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from clinmorph.errors import InputError
from clinmorph.io.ownership import Output
from clinmorph.zoo import catalogue
from lightning_modules.data import CohortDataModule
from lightning_modules.data.module import LISTS
from lightning_modules.export import read_checkpoint
from lightning_modules.run import migration
from lightning_modules.run.privacy import without_paths

WORK_FOLDER = "training"
LAST, BEST = "last.ckpt", "best.ckpt"


class RunFolder:
    """The bundle lies in `path`, and all else in its `training` folder, which may be deleted by itself."""

    def __init__(self, path: Path, overwrite: bool, inputs: list[Path]) -> None:
        if catalogue.SHIPPED_FOLDER in path.resolve().parents:
            raise InputError(f"{path} is among the shipped bundles. Train into another folder.")
        self.bundle = Output(path, "bundle", overwrite, inputs)
        self.work = Output(path / WORK_FOLDER, "training", overwrite, inputs)
        self.checkpoint = self.work.folder / LAST
        self._unlisted: list[tuple[Output, list[str]]] = []

    def resumed_step(self, label: dict[str, Any], data: CohortDataModule, last_step: int) -> int:
        """The step to go on from. Another training's checkpoint would give a wrong model in silence."""
        if not self.checkpoint.exists():
            return 0
        try:
            content = read_checkpoint(self.checkpoint)
            stored = content["clinmorph"]
            old, new = _parts(stored), _parts(label) | {"data": migration.data_identity(data, stored)}
            for part in new:
                if not _is_same(old.get(part), new[part]):
                    raise InputError(f"{self.checkpoint} is of a training that differs in its {part}.")
            if content["global_step"] > last_step:
                raise InputError(f"{self.checkpoint} is already at step {content['global_step']}.")
        except InputError as error:
            if self.work.overwrite:
                return 0
            raise InputError(f"{error} Choose another output, or pass --overwrite to start again.") from error
        return int(content["global_step"])

    def check(self, work_files: Iterable[str], resumes: bool) -> None:
        """Refuse, before the work, what would be lost. It writes nothing."""
        earlier = [self.bundle.folder / name for name in migration.unchanged_files(self.bundle.folder)]
        # A checkpoint that resumes is this training's own, even if it was copied here.
        earlier += [self.checkpoint] * resumes
        if resumes and not self.work.names:
            with suppress(InputError):
                read_checkpoint(self.work.folder / BEST)
                earlier.append(self.work.folder / BEST)
        bundle_files = *catalogue.BUNDLE_FILES, catalogue.ONNX, *self.bundle.names
        for output, names in ((self.bundle, bundle_files), (self.work, (LAST, *work_files))):
            ours = [name for name in names if output.folder / name in earlier]
            output.check(name for name in names if name not in ours)
            self._unlisted.append((output, ours))

    def claim(self) -> None:
        """List the files that `check` found to be ours, so that they may be replaced."""
        for output, names in self._unlisted:
            if names:
                output.adopt(*names)
        self._unlisted = []


def _parts(label: dict[str, Any]) -> dict[str, Any]:
    """What makes a training the same one. The data may have moved."""
    recipe = without_paths(label["recipe"], keep_public=False)
    lists = [recipe["data"]["init_args"].get(name) for name in LISTS]
    return {**label.get("identity", {}), "model": recipe["model"], "transforms": lists}


def _is_same(stored: Any, current: Any) -> bool:
    """An argument that a class has gained since `stored` was written counts as having had its default."""
    if not (isinstance(stored, dict) and isinstance(current, dict) and "class_path" in current):
        return bool(stored == current)
    if stored.get("class_path") != current["class_path"]:
        return False
    old, new = stored.get("init_args", {}), current.get("init_args", {})
    defaults = _defaults(resolve_name(current["class_path"]))
    return old.keys() <= new.keys() and all(
        _is_same(old.get(name, defaults.get(name, inspect.Parameter.empty)), new[name]) for name in new
    )


def _defaults(built: type) -> dict[str, Any]:
    """As a recipe would hold them. A subclass may pass `**kwargs` on to its bases."""
    defaults = {
        name: parameter.default
        for base in reversed(built.__mro__)
        for name, parameter in inspect.signature(base.__init__).parameters.items()  # type: ignore[misc]
        if parameter.default is not parameter.empty
    }
    return dict(json.loads(json.dumps(defaults, default=repr)))
