"""The main job: read, align, deform, check."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Scan
from clinmorph.geometry.intensity import with_dark_background
from clinmorph.io import Input, read_mask, read_scan
from clinmorph.io.formats import files_of
from clinmorph.io.inputs import ImageSource
from clinmorph.methods.options import Options
from clinmorph.methods.table import METHODS, choose_method
from clinmorph.results.pose import pose_warnings
from clinmorph.results.quality import assess, is_noise
from clinmorph.results.registration import Registration
from clinmorph.results.target import TARGET_CHOICES, choose_target
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.runtime.stopwatch import timed
from clinmorph.solvers.affine.search import align_affine
from clinmorph.solvers.lesions import without_lesions
from clinmorph.solvers.refinement import fit as refinement

_FEWEST_VOXELS_AN_AXIS = 3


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
        lesions: a mask on the scan's grid, left out of the similarity.
        confidence: for a scan that was already resampled, 1 where a voxel was acquired.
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
    inputs = [
        source for source in (scan, to, labels, lesions, confidence) if isinstance(source, str | os.PathLike)
    ]
    chosen = zip(TARGET_CHOICES, (to_series, to_volume, labels_series, labels_volume), strict=True)
    target_choices = {name: value for name, value in chosen if value is not None}

    progress("reading", 0.0)
    with timed(seconds, "read"):
        name = _name(scan, "The scan")
        scan = scan if isinstance(scan, Scan) else read_scan(scan, series=series, volume=volume)
        target = choose_target(atlas, to, labels, target_choices)
        _check_pair(name, scan, _name(to, "the atlas" if to is None else "the target"), target)
        if confidence is not None:
            scan = _with_confidence(
                scan, Input(confidence, confidence_series, confidence_volume, "--confidence-{}")
            )
        lesion_mask = None
        if lesions is not None:
            scan, lesion_mask = _lesions(scan, Input(lesions, lesions_series, lesions_volume, "--lesions-{}"))
        working = scan if target.brain is None else replace(scan, data=with_dark_background(scan.data))
        if lesion_mask is not None:
            working, options = without_lesions(working, lesion_mask), replace(options, lesions=lesion_mask)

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
        quality = assess(working, target, mapping, options.findings.get("tissues"))
    return Registration(
        scan=_with_warnings(scan, pose_warnings(start)),
        atlas=target,
        mapping=mapping,
        start=start,
        method=method,
        quality=quality,
        settings={"refine": refined, "preset": preset, "device": device, "seed": seed, **target_choices},
        seconds=seconds,
        weight_hashes=options.weight_hashes,
        lesions=lesion_mask,
        _versions=options.versions,
        _inputs=_files(inputs),
    )


def _name(source: object, otherwise: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else otherwise


def _files(sources: Sequence[str | os.PathLike[str]]) -> tuple[Path, ...]:
    return tuple(file.resolve() for source in sources for file in files_of(Path(source)))


def _check_pair(scan_name: str, scan: Scan, target_name: str, target: Atlas) -> None:
    if scan.grid.ndim != target.grid.ndim:
        raise InputError(
            f"{scan_name} is {scan.grid.ndim}D, but {target_name} is {target.grid.ndim}D. "
            "Give --to an image of the same dimension."
        )
    for name, image in ((scan_name, scan), (target_name, target.image)):
        if min(image.grid.shape) < _FEWEST_VOXELS_AN_AXIS:
            raise InputError(f"{name} is too small to register: its shape is {image.grid.shape}.")
        if is_noise(image):
            raise InputError(f"{name} holds only noise: neighbouring voxels are unrelated.")
    extent_mm = scan.grid.spacing_mm * scan.grid.shape
    if target.brain is not None and not 60 < extent_mm.max() < 2000:
        raise InputError(
            f"{scan_name} is {extent_mm.max():.4g} mm across, which is no head. Check its voxel sizes."
        )


def _with_warnings(scan: Scan, warnings: Sequence[str], about: str = "") -> Scan:
    return replace(scan, warnings=(*scan.warnings, *(about + text for text in warnings)))


def _with_confidence(scan: Scan, source: Input) -> Scan:
    warnings: list[str] = []
    mask = read_mask(source, scan.grid, warn=warnings.append)
    if not mask.any():
        raise InputError(f"{_name(source.source, 'The confidence mask')} is all zero: it trusts no voxel.")
    weights = mask if scan.weights is None else scan.weights * mask
    return _with_warnings(replace(scan, weights=weights), warnings, "Confidence mask: ")


def _lesions(scan: Scan, source: Input) -> tuple[Scan, np.ndarray]:
    """The scan, with the warnings of the mask's reader, and the mask."""
    warnings: list[str] = []
    mask = read_mask(source, scan.grid, warn=warnings.append) >= 0.5
    if mask.mean() > 0.5:
        raise InputError(
            f"{_name(source.source, 'The lesion mask')} marks {mask.mean():.0%} of the scan. Is it inverted?"
        )
    return _with_warnings(scan, warnings, "Lesion mask: "), mask
