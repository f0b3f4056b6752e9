"""The main job: read, align, deform, check."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from clinmorph.atlas import Atlas
from clinmorph.geometry import Scan
from clinmorph.geometry.intensity import with_dark_background
from clinmorph.io.formats import files_of
from clinmorph.io.inputs import ImageSource, Input
from clinmorph.methods.options import Options
from clinmorph.methods.table import METHODS, choose_method
from clinmorph.results.pose import pose_warnings
from clinmorph.results.quality import assess
from clinmorph.results.registration import Registration
from clinmorph.results.study import choose_parcellations, choose_spaces
from clinmorph.results.target import TARGET_CHOICES, choose_target
from clinmorph.results.visit import as_list, optional_input, read_visit, sequence_inputs
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.runtime.stopwatch import timed
from clinmorph.solvers.affine.search import align_affine
from clinmorph.solvers.lesions import without_lesions
from clinmorph.solvers.refinement import fit as refinement

if TYPE_CHECKING:
    from clinmorph.atlas.parcellations import Parcellation

    _Parcellation = str | os.PathLike[str] | Parcellation


def register(
    scan: ImageSource | Scan,
    *,
    method: str = "auto",
    refine: bool = False,
    bundle: str | os.PathLike[str] | None = None,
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
    progress: Progress = no_progress,
) -> Registration:
    """Register a scan to the atlas, or to another image.

    Args:
        scan: an image file, a DICOM folder or a nibabel image, as it left the scanner.
        method: `auto`, the best pipeline measured, or a published method after the affine step.
        refine: follow a named method by the refinement on acquired voxels. `auto` has its own.
        bundle: a bundle's name or folder, in place of the shipped weights. It implies its method.
        preset: named settings of the method.
        to: an image to take the atlas's place, and `labels` its label map.
        lesions: a mask on the grid of the scan or of an image of `with_`, left out of the similarity.
        confidence: for a scan that was already resampled, 1 where a voxel was acquired.
        space: one standard space or several, in which `save` also writes the results.
        parcellation: one or several of `arterial` and label images in the first space.
        with_: one or several other sequences of the same visit, which are aligned rigidly to the scan.
        series, volume: which DICOM series, and which volume of a 4D scan, counted from 0.
            `to_series`, `lesions_volume` and the like do the same for the other images.
        atlas: a folder from `clinmorph atlas build`, in place of the shipped atlas.
        progress: called with a stage's name and the fraction of it that is done.

    Raises:
        InputError: a file or an option cannot be used.
        RegistrationError: no mapping was found. A poor one is returned, and its `quality` says so.
    """
    bundle = None if bundle is None else os.fspath(bundle)
    method = choose_method(method, bundle, preset, device)
    options = Options(bundle, preset, device, seed, progress)
    seconds = options.seconds
    chosen = zip(TARGET_CHOICES, (to_series, to_volume, labels_series, labels_volume), strict=True)
    target_choices = {name: value for name, value in chosen if value is not None}
    source = scan if isinstance(scan, Scan) else Input(scan, series, volume, "--{}")
    others = sequence_inputs(with_, with_series, with_volume)
    lesion_input = optional_input(lesions, lesions_series, lesions_volume, "--lesions-{}")
    confidence_input = optional_input(confidence, confidence_series, confidence_volume, "--confidence-{}")

    progress("reading", 0.0)
    with timed(seconds, "read"):
        target = choose_target(atlas, to, labels, target_choices)
        spaces = choose_spaces(space, target)
        parcellations = choose_parcellations(parcellation, spaces, target)
        visit = read_visit(source, target, others, lesion_input, confidence_input)
        working = visit.scan
        if target.brain is not None:
            working = replace(working, data=with_dark_background(working.data))
        if visit.lesions is not None:
            working = without_lesions(working, visit.lesions)
            options = replace(options, lesions=visit.lesions)

    progress("affine alignment", 0.0)
    with timed(seconds, "affine"):
        start = align_affine(working, target, rigid=METHODS[method].rigid_start)
    with timed(seconds, method):
        mapping = METHODS[method].load()(working, target, start, options)
    refined = refine and method != "auto"
    if refined:
        with timed(seconds, "refinement"):
            mapping = refinement.refine(working, target, mapping, device=device, progress=progress)

    progress("quality check", 0.0)
    with timed(seconds, "inverse"):
        mapping = mapping.with_inverse(mapping.inverse())
    with timed(seconds, "quality"):
        quality = visit.doubted(assess(working, target, mapping, options.findings.get("tissues")))
    tables = [file for one in parcellations for file in one.files]
    return Registration(
        scan=replace(visit.scan, warnings=(*visit.scan.warnings, *pose_warnings(start))),
        atlas=target,
        mapping=mapping,
        start=start,
        method=method,
        quality=quality,
        settings={"refine": refined, "preset": preset, "device": device, "seed": seed, **target_choices},
        seconds=seconds,
        weight_hashes=options.weight_hashes,
        lesions=visit.lesions,
        sequences=visit.sequences,
        spaces=spaces,
        _parcellations=parcellations,
        _drawn=visit.drawn,
        _versions=options.versions,
        _inputs=_files([scan, to, labels, lesions, confidence, *as_list(with_), *tables]),
        _file_names=_file_names({"scan": source, **others}),
    )


def _files(sources: Sequence[object]) -> tuple[Path, ...]:
    paths = (Path(source) for source in sources if isinstance(source, str | os.PathLike))
    return tuple(file.resolve() for path in paths for file in files_of(path))


def _file_names(images: dict[str, Input | Scan]) -> dict[str, str]:
    """They tell BIDS the subject and the contrasts, and reach no other output."""
    return {role: Path(image.name).name for role, image in images.items() if isinstance(image, Input)}
