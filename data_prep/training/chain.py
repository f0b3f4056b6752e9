"""A list of transforms from a recipe: built, checked and run.

A step is a mapping such as `{_target_: RandTumourd, keys: image, prob: 0.3}`.
"""

import difflib
from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from importlib import import_module
from typing import Any

import monai.transforms
import numpy as np
from monai.transforms import MapTransform, Randomizable

from clinmorph.errors import InputError
from data_prep import artefacts, patients, slices
from data_prep.base import Changes, Item
from data_prep.training.sources import located

Step = dict[str, Any]

# The others read or write files, or call a function that the recipe names.
_PLAIN_MONAI = tuple(
    f"monai.transforms.{part}.dictionary" for part in ("croppad", "intensity", "smooth_field", "spatial")
)


class Chain:
    """`name` is where the recipe lists the steps. An argument `"@x"` takes the value of `references["x"]`."""

    def __init__(self, name: str, steps: Sequence[Step], references: Mapping[str, Any] | None = None) -> None:
        self.places = [f"Step {number} of data.{name}" for number in range(1, len(steps) + 1)]
        self.transforms = [
            _built(step, place, references or {}) for step, place in zip(steps, self.places, strict=True)
        ]
        is_random = [isinstance(transform, Randomizable) for transform in self.transforms]
        self._first_random = [*is_random, True].index(True)
        self._state = np.random.RandomState()  # seeding one is far quicker than making one

    def before_chance(self, item: Item) -> Changes:
        """The steps before the first random one, which all the copies of a scan share."""
        return self._run(item, range(self._first_random), None)

    def after_chance(self, item: Item, rng: np.random.Generator | None) -> Changes:
        """The other steps. Without `rng`, the random ones are left out."""
        return self._run(item, range(self._first_random, len(self.transforms)), rng)

    def __call__(self, item: Item, rng: np.random.Generator | None) -> Changes:
        return self.after_chance(self.before_chance(item), rng)

    def _run(self, item: Item, indices: range, rng: np.random.Generator | None) -> Changes:
        for index in indices:
            transform = self.transforms[index]
            place = f"{self.places[index]}, {type(transform).__name__},"
            for key in _needed(transform):
                if key not in item:
                    raise InputError(
                        f"{place} needs the key {key!r}, but the sample has only {', '.join(map(str, item))}."
                    )
            if isinstance(transform, Randomizable):
                if rng is None:
                    continue
                self._state.seed(int(rng.integers(2**31)))
                transform.set_random_state(state=self._state)
            try:
                item = transform(item)
            except InputError:
                raise
            except (LookupError, RuntimeError, TypeError, ValueError) as error:
                raise InputError(f"{place} failed: {error}") from error
        return dict(item)


def _needed(transform: Any) -> tuple[Hashable, ...]:
    if not isinstance(transform, MapTransform):
        return ()
    return (*(() if transform.allow_missing_keys else transform.keys), *getattr(transform, "needs", ()))


def _built(step: Step, place: str, references: Mapping[str, Any]) -> Any:
    if not isinstance(step, dict) or not isinstance(step.get("_target_"), str):
        raise InputError(f"{place} needs `_target_`, the name of a transform. It is {step!r}.")
    arguments = {
        name: references.get(value[1:], value)
        if isinstance(value, str) and value.startswith("@")
        else located(value)
        for name, value in step.items()
    }
    target = arguments.pop("_target_")
    kind = _class_named(target, place)
    try:
        transform = kind(**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"{place}, {target}, cannot be made: {error}") from error
    if not callable(transform) or (kind.__module__.startswith("monai.") and not hasattr(transform, "keys")):
        raise InputError(f"{place}, {target}, is no dictionary transform. MONAI's end in d.")
    return transform


def _class_named(target: str, place: str) -> Any:
    if target in plain_transforms():
        return plain_transforms()[target]
    module, _, name = target.rpartition(".")
    try:
        return getattr(import_module(module or "monai.transforms"), name)
    except (ImportError, AttributeError, TypeError, ValueError):
        alike = difflib.get_close_matches(name, plain_transforms(), 1)
        advice = f" Did you mean {alike[0]}?" if alike else ""
        raise InputError(f"{place} names {target!r}, but there is no such transform.{advice}") from None


@cache
def plain_transforms() -> dict[str, type]:
    """Those that a downloaded recipe may name, by bare name and by class path."""
    monais = [
        (monai.transforms, name)
        for name, kind in vars(monai.transforms).items()
        if isinstance(kind, type) and issubclass(kind, MapTransform) and kind.__module__ in _PLAIN_MONAI
    ]
    ours = [(module, name) for module in (artefacts, patients, slices) for name in module.__all__]
    return {
        path: getattr(module, name)
        for module, name in [*monais, *ours]
        for path in (name, f"{module.__name__}.{name}")
    }
