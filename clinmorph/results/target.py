"""What a scan is registered to: an atlas, or an image in its place, with labels or without."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.errors import InputError
from clinmorph.io import Input, read_scan
from clinmorph.io.images import read_labels_on
from clinmorph.io.inputs import ImageSource

# A result keeps these among its settings, as an evaluation reads the target again.
TARGET_CHOICES = ("to_series", "to_volume", "labels_series", "labels_volume")


def choose_target(
    atlas: Atlas | str | os.PathLike[str] | None,
    to: ImageSource | None,
    labels: ImageSource | None,
    choices: Mapping[str, Any],
) -> Atlas:
    """From `register`'s arguments."""
    if to is None:
        if labels is not None:
            raise InputError(f"{Input(labels).name} labels the image of --to, which is missing.")
        return atlas if isinstance(atlas, Atlas) else load_atlas(atlas)
    if atlas is not None:
        raise InputError("Give --to or --atlas, not both.")
    return read_target(to, labels, choices, "--{role}-{{}}")


def read_target(
    to: ImageSource, labels: ImageSource | None, choices: Mapping[str, Any], option: str
) -> Atlas:
    """`option` is that of `Input`, with `{role}` for to or labels. All warnings go with the image."""

    def as_input(role: str, source: ImageSource) -> Input:
        series, volume = choices.get(f"{role}_series"), choices.get(f"{role}_volume")
        return Input(source, series, volume, option.format(role=role))

    image, label_map = read_scan(as_input("to", to)), None
    if labels is not None:
        notes: list[str] = []
        label_map = read_labels_on(
            as_input("labels", labels), image.grid, any_grid=True, owner="the target", warn=notes.append
        )
        image = replace(image, warnings=(*image.warnings, *(f"Its labels: {note}" for note in notes)))
    image_path, labels_path = (
        Path(source).resolve() if isinstance(source, str | os.PathLike) else None for source in (to, labels)
    )
    return Atlas(image, label_map, image_path=image_path, labels_path=labels_path)
