"""The Python interface: the command's options as keywords, in front of the pipeline."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from clinmorph import pipeline
from clinmorph.atlas import Atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.io.inputs import ImageSource, Input
from clinmorph.io.orientation import check_orientation
from clinmorph.plan import make_plan
from clinmorph.results.registration import Registration
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.runtime.thread_limit import limited_threads
from clinmorph.visit import Inputs

if TYPE_CHECKING:
    from clinmorph.atlas.parcellations import Parcellation

    _Parcellation = str | os.PathLike[str] | Parcellation

_AS_GIVEN = ("method", "refine", "preset", "atlas", "device", "seed")


def register(
    scan: ImageSource | Scan,
    *,
    method: str = "auto",
    refine: bool = False,
    bundle: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    preset: str | None = None,
    to: ImageSource | None = None,
    labels: ImageSource | None = None,
    lesions: ImageSource | None = None,
    confidence: ImageSource | None = None,
    space: str | Sequence[str] | None = None,
    parcellation: "_Parcellation | Sequence[_Parcellation] | None" = None,
    with_: ImageSource | Sequence[ImageSource | None] | None = None,
    series: str | int | None = None,
    volume: int | None = None,
    orientation: str | None = None,
    to_series: str | int | None = None,
    to_volume: int | None = None,
    labels_series: str | int | None = None,
    labels_volume: int | None = None,
    lesions_series: str | int | None = None,
    lesions_volume: int | None = None,
    confidence_series: str | int | None = None,
    confidence_volume: int | None = None,
    with_series: str | int | Sequence[str | int | None] | None = None,
    with_volume: int | Sequence[int | None] | None = None,
    atlas: Atlas | str | os.PathLike[str] | None = None,
    device: str = "cpu",
    seed: int = 0,
    threads: int | None = None,
    progress: Progress = no_progress,
) -> Registration:
    """Register a scan to the atlas, or to another image.

    Args:
        scan: an image file, a DICOM folder or a nibabel image, as it left the scanner.
        method: `auto`, the best pipeline measured, or a published method after the affine step.
        refine: follow a named method by the refinement on acquired voxels. `auto` has its own.
        bundle: one or several, by name or folder, in place of the shipped ones. It implies its method.
        preset: named settings of the method.
        to: an image to take the atlas's place, and `labels` its label map.
        lesions: a mask on the grid of the scan or of an image of `with_`, left out of the similarity.
        confidence: for a scan that was already resampled, 1 where a voxel was acquired.
        space: one standard space or several, in which `save` also writes the results.
        parcellation: one or several of `lobes`, `arterial` and label images in the first space.
        with_: one or several other sequences of the same visit, which are aligned rigidly to the scan.
        series, volume: which DICOM series, and which volume of a 4D scan, counted from 0.
            `to_series`, `lesions_volume` and the like do the same for the other images.
        orientation: where the axes point, such as `LAS`, in each file that does not say.
        atlas: a folder from `clinmorph atlas build`, in place of the shipped atlas.
        threads: the most that it and `save` use. The default is all cores.
        progress: called with a stage's name and the fraction of it that is done.

    Raises:
        InputError: a file or an option cannot be used.
        RegistrationError: no mapping was found. A poor one is returned, and its `quality` says so.
    """
    options = plan_options(locals())
    image = partial(input_of, orientation=orientation)
    others = enumerate(_each_sequence(with_, with_series, with_volume), 1)
    inputs = Inputs(
        image("", scan, series, volume),
        {f"with{number}": image("with-", *other) for number, other in others if other[0] is not None},
        image("lesions-", lesions, lesions_series, lesions_volume),
        image("confidence-", confidence, confidence_series, confidence_volume),
    )
    plan = make_plan(**options)
    with limited_threads(threads):
        return replace(pipeline.run(inputs, plan, progress), threads=threads)


def plan_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `make_plan`, from whichever of `register`'s keywords a caller has."""
    given = keywords.get
    options = {name: keywords[name] for name in _AS_GIVEN if name in keywords}
    for role in ("to", "labels"):
        choices = given(f"{role}_series"), given(f"{role}_volume"), given("orientation")
        options[role] = input_of(f"{role}-", given(role), *choices)
    return options | {
        "bundles": [os.fspath(one) for one in as_list(given("bundle"))],
        "spaces": as_list(given("space")),
        "parcellations": as_list(given("parcellation")),
    }


def input_of(flag: str, source: Any, series: str | int | None, volume: int | None, orientation: Any) -> Any:
    """`flag` starts the names of this image's options, as `to-` does. None and a `Scan` stay as they are."""
    if source is None or isinstance(source, Scan):
        return source
    letters = orientation and check_orientation(orientation)
    return Input(source, None if series == "" else series, volume, f"--{flag}{{}}", letters)


def _each_sequence(sources: Any, series: Any, volumes: Any) -> list[tuple[Any, Any, Any]]:
    """Sequences are numbered by their place, and None leaves a place empty."""
    sources, series, volumes = map(as_list, (sources, series, volumes))
    for flag, choices in (("--with-series", series), ("--with-volume", volumes)):
        if choices and len(choices) != len(sources):
            raise InputError(
                f"Give {flag} once for each --with, in the same order: "
                f"there are {len(choices)} for {len(sources)} images."
            )
    return list(itertools.zip_longest(sources, series, volumes))


def as_list(value: Any) -> list[Any]:
    """An option that may be given once or several times."""
    if value is None:
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
