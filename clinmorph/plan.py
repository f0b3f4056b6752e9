"""What all the scans of a run share: the target, the method and its models, and the outputs asked for."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from clinmorph import geometry
from clinmorph.atlas import Atlas, Target, load_atlas
from clinmorph.errors import InputError
from clinmorph.io import Input, read_scan
from clinmorph.io.images import read_labels_on
from clinmorph.methods.options import Options
from clinmorph.methods.table import METHODS
from clinmorph.zoo import Model, bundle_method
from clinmorph.zoo.catalogue import BundleSource

if TYPE_CHECKING:
    from clinmorph.atlas.parcellations import Parcellation

# Whatever the method, these run on every scan that is registered to an atlas.
SEGMENTERS = ("tissue", "wmh")


@dataclass(frozen=True, eq=False)
class Plan:
    """`make_plan` checks a user's options, and gives this.

    Attributes:
        refine: the method is followed by the refinement on intensities.
        target_inputs: by their roles, the images `to` and `labels` that the target was read from.
    """

    target: Target
    method: str = "auto"
    options: Options = field(default_factory=Options)
    refine: bool = False
    spaces: tuple[str, ...] = ()
    parcellations: tuple[Parcellation, ...] = ()
    target_inputs: Mapping[str, Input] = field(default_factory=dict)

    def with_models(self, models: Mapping[str, Model]) -> Plan:
        return replace(self, options=replace(self.options, models={**self.options.models, **models}))


def make_plan(
    method: str = "auto",
    *,
    refine: bool = False,
    bundles: Sequence[BundleSource] = (),
    preset: str | None = None,
    to: Input | None = None,
    labels: Input | None = None,
    atlas: Atlas | str | os.PathLike[str] | None = None,
    spaces: Sequence[str] = (),
    parcellations: Sequence[Any] = (),
    device: str = "cpu",
    seed: int = 0,
) -> Plan:
    """Refuse bad options before any scan is read. They mean what those of `clinmorph.register` do."""
    method = choose_method(method, bundles, preset, device)
    target = _choose_target(atlas, to, labels)
    spaces = _choose_spaces(spaces, target)
    return Plan(
        target,
        method,
        Options(_load_models(method, bundles, preset, device, target), preset, device, seed),
        refine and not METHODS[method].is_guided,
        spaces,
        _choose_parcellations(parcellations, spaces, target),
        {role: image for role, image in (("to", to), ("labels", labels)) if image is not None},
    )


def choose_method(method: str, bundles: Sequence[BundleSource], preset: str | None, device: str) -> str:
    """The method, which a bundle may imply."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
    for bundle in bundles:
        if Model.load(bundle).role not in SEGMENTERS:
            method = bundle_method(bundle, None if method == "auto" else method)
    presets = METHODS[method].presets
    if preset is not None and preset not in presets:
        choices = f"Choose from {', '.join(presets)}." if presets else "It has none."
        raise InputError(f"--method {method} has no preset {preset!r}. {choices}")
    if device != "cpu":
        import torch

        try:
            torch.zeros(1, device=device).cpu()
        except Exception as error:  # each backend raises its own
            raise InputError(f"The device {device!r} cannot be used: {str(error).splitlines()[0]}") from error
    return method


def read_target(to: Input, labels: Input | None) -> Target:
    """An image in the atlas's place. All warnings go with the image."""
    image, label_map = read_scan(to), None
    if labels is not None:
        notes: list[str] = []
        label_map = read_labels_on(labels, image.grid, any_grid=True, owner="the target", warn=notes.append)
        image = replace(image, warnings=(*image.warnings, *(f"Its labels: {note}" for note in notes)))
    paths = [one.path.resolve() if one and one.path else None for one in (to, labels)]
    return Target(image, label_map, image_path=paths[0], labels_path=paths[1])


def require_link(wanted: str, target: Target) -> geometry.Mapping:
    """From the target's points to the shipped atlas's."""
    from clinmorph.atlas.spaces import to_shipped

    if (link := to_shipped(target)) is not None:
        return link
    if isinstance(target, Atlas):
        raise InputError(
            f"{wanted} needs a link that atlases of earlier releases lack. Build the atlas again."
        )
    raise InputError(f"{wanted} cannot be used with --to. Only an atlas is linked to the standard spaces.")


def _load_models(
    method: str, bundles: Sequence[BundleSource], preset: str | None, device: str, target: Target
) -> dict[str, Model]:
    left_out = METHODS[method].presets.get(preset or "", ())
    names = [
        *SEGMENTERS * isinstance(target, Atlas),
        *(n for n in METHODS[method].bundles if n not in left_out),
    ]
    given: dict[str, Model] = {}
    for bundle in bundles:
        model = Model.load(bundle, device)
        if model.role not in names:
            cause = f"--preset {preset} leaves it out" if left_out else "it needs an atlas, and --to is none"
            raise InputError(f"The bundle {bundle} would not be used: {cause}.")
        model.atlas_for(target)  # refuses a wrong one
        if given.setdefault(model.role, model) is not model:
            raise InputError(f"The bundle {bundle} is the second {model.role} model. Give one of each kind.")
    return {name: given.get(name) or Model.load(name, device) for name in names}


def _choose_target(
    atlas: Atlas | str | os.PathLike[str] | None, to: Input | None, labels: Input | None
) -> Target:
    if to is None:
        if labels is not None:
            raise InputError(f"{labels.name} labels the image of --to, which is missing.")
        return atlas if isinstance(atlas, Target) else load_atlas(atlas)
    if atlas is not None:
        raise InputError("Give --to or --atlas, not both.")
    return read_target(to, labels)


def _choose_spaces(names: Sequence[str], target: Target) -> tuple[str, ...]:
    if names:
        from clinmorph.atlas.spaces import space_grid

        for name in names:
            space_grid(name)
        require_link("--space", target)
    return tuple(dict.fromkeys(names))


def _choose_parcellations(
    sources: Sequence[Any], spaces: Sequence[str], target: Target
) -> tuple[Parcellation, ...]:
    """A label image lies in the first of `spaces`."""
    if not sources:
        return ()
    from clinmorph.atlas.parcellations import Parcellation, load_parcellation

    require_link("--parcellation", target)
    by_name: dict[str, Parcellation] = {}
    for source in dict.fromkeys(sources):
        if not isinstance(source, Parcellation | str | os.PathLike):
            raise InputError("A parcellation is `lobes`, `arterial` or the path of a label image.")
        one = source if isinstance(source, Parcellation) else load_parcellation(source, *spaces[:1])
        # Names go into file names, and BIDS keeps only their letters and digits.
        other = by_name.setdefault("".join(filter(str.isalnum, one.name)).casefold(), one)
        if other is not one:
            raise InputError(f"{other.files[0]} and {one.files[0]} have the same name. Rename one of them.")
    return tuple(by_name.values())
