"""Build an atlas from labelled whole-head T1 scans, by groupwise registration in MNI152 space.

Each round registers every subject to the current mean, on intensities and on its own labels, and
averages again. The mean displacement is then taken out, so that the atlas has the cohort's mean shape
within MNI152's frame and size.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import ndimage

from clinmorph.atlas.labels import OUTER_FLUID_IDS, TISSUES, merge_white_matter, tissue_classes
from clinmorph.atlas.model import Atlas
from clinmorph.atlas_building.names import label_names
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import smooth
from clinmorph.geometry.intensity import white_matter_level
from clinmorph.geometry.kernels import add_label_votes
from clinmorph.io import read_scan
from clinmorph.io.cohorts import Case, read_cohort
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.solvers.affine.search import align_affine
from clinmorph.solvers.refinement.fit import Level, Tissues, refine

ATLAS_GRID = Grid.centred((125, 153, 123), 1.5, (0.0, -15.0, 10.5))
_WHITE_MATTER_INTENSITY = 160.0
_SHARPENING_MM, _SHARPENING_GAIN = 1.5, 1.0
_FAINTEST_RIDGE = 0.33
_EMPHASIS = (1.0, 1.0, 1.0, *[2.0] * 13)
_LEVELS = (
    Level(12, voxel_mm=4.0, steps=20, step_mm=1.5, smoothness=0.2, window_mm=20, tissue=3.0),
    Level(6, voxel_mm=3.0, steps=20, step_mm=1.0, smoothness=0.12, window_mm=12, tissue=3.0),
    Level(4, voxel_mm=2.0, steps=20, step_mm=0.7, smoothness=0.08, window_mm=10, tissue=3.0),
)
# (subjects, levels): early rounds only have to sharpen the target, so a few subjects do.
ROUNDS = ((24, 0), (16, 2), (24, 3), (32, 3), (None, 3))


@dataclass(frozen=True)
class _Subject:
    scan: Scan
    labels: np.ndarray


def training_cases(cohort: str | os.PathLike[str]) -> list[Case]:
    """The cohort's cases, less those that a `split` column holds out."""
    cases = [case for case in read_cohort(cohort) if case.fields.get("split", "").lower() in ("", "train")]
    if len(cases) < 2:
        raise InputError(f"{cohort} has {len(cases)} training scans, and an atlas needs at least two.")
    for case in cases:
        if "labels" not in case.files:
            raise InputError(f"{cohort} gives no labels for {case.id}. Every scan of an atlas needs them.")
    return cases


def build_atlas(
    cases: Sequence[Case],
    template: Scan,
    rounds: Sequence[tuple[int | None, int]] = ROUNDS,
    grid: Grid = ATLAS_GRID,
    progress: Progress = no_progress,
) -> Atlas:
    """`template` is a skull-stripped brain that fixes the space. It adds nothing to the mean."""
    ids = np.unique(np.concatenate([np.unique(_read_subject(case).labels) for case in cases]))
    image = resample(template.data, template.grid, grid)
    brain = (image > 0.1 * image.max()).astype(np.uint8)
    reference = Atlas(Scan(image, grid), brain, tissues=np.zeros((*grid.shape, len(TISSUES)), np.uint8))
    affines: dict[str, Mapping] = {}
    atlas = reference
    for number, (count, level_count) in enumerate(rounds):
        chosen = [cases[i] for i in np.random.default_rng(number).permutation(len(cases))[:count]]
        mappings = []
        for done, case in enumerate(chosen):
            progress(f"round {number + 1} of {len(rounds)}", done / len(chosen))
            subject = _read_subject(case)
            if case.id not in affines:
                stripped = replace(subject.scan, data=subject.scan.data * (subject.labels > 0))
                affines[case.id] = align_affine(stripped, reference)
            mapping = affines[case.id]
            if level_count:
                levels = _LEVELS[:level_count]
                mapping = refine(subject.scan, atlas, mapping, levels=levels, tissues=_tissues(subject))
            mappings.append(mapping.inverse())
        centring = _centring(mappings, grid)
        mean = _Mean(grid, ids)
        for case, to_scan in zip(chosen, mappings, strict=True):
            mean.add(_read_subject(case), centring.then(to_scan))
        atlas = mean.atlas()
    return with_thin_horns(atlas)


def with_thin_horns(atlas: Atlas) -> Atlas:
    """Restore the lateral ventricles' thin horns, which are too narrow to win a vote anywhere.

    The ventricle's probability is divided by its highest value nearby, so that a faint ridge counts as
    a whole horn. Without this the temporal horns keep a quarter of their volume.
    """
    index = TISSUES.index("lateral ventricle")
    before = atlas.tissues[..., index] / np.float32(255)
    after = before / np.maximum(ndimage.maximum_filter(before, 5), _FAINTEST_RIDGE)
    tissues = atlas.tissues * ((1 - after) / np.maximum(1 - before, 1e-6))[..., None]
    tissues[..., index] = 255 * after
    tissues = np.rint(tissues).astype(np.uint8)
    elsewhere = tissue_classes(atlas.labels) != index
    nearest = ndimage.distance_transform_edt(elsewhere, return_distances=False, return_indices=True)
    labels = np.where(tissues.argmax(axis=-1) == index, atlas.labels[tuple(nearest)], atlas.labels)
    return replace(atlas, labels=labels, tissues=tissues)


def mni_template() -> Scan:
    """The skull-stripped MNI152 2009a template that nilearn's wheel carries."""
    nilearn = find_spec("nilearn")
    if nilearn is None or nilearn.origin is None:
        raise InputError("The MNI152 template comes with nilearn. Install nilearn, or give --template.")
    folder = Path(nilearn.origin).parent / "datasets" / "data"
    return read_scan(folder / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz")


def _read_subject(case: Case) -> _Subject:
    scan = case.read_scan()
    labels = case.read_labels(scan)
    assert labels is not None
    is_white = tissue_classes(labels) == TISSUES.index("white matter")
    if labels.min() < 0 or labels.max() > 255 or not is_white.any():
        raise InputError(f"{case.files['labels']} does not use Neuromorphometrics ids: no white matter.")
    flattened = scan.data / white_matter_level(scan, is_white) * _WHITE_MATTER_INTENSITY
    labels = np.where(np.isin(labels, OUTER_FLUID_IDS), 0, labels).astype(np.uint8)
    return _Subject(replace(scan, data=flattened), labels)


def _tissues(subject: _Subject) -> Tissues:
    certain = 255 * np.eye(len(TISSUES), dtype=np.uint8)
    return Tissues(certain[tissue_classes(subject.labels)], subject.scan.grid, _EMPHASIS)


def _centring(to_scans: list[Mapping], grid: Grid) -> Mapping:
    """The mapping after which the subjects' deformations average to nothing."""
    coarse = grid.with_spacing(3.0)
    deformations = (m.then(Mapping.from_affine(m.affine).inverse()) for m in to_scans)
    drift_mm = sum(deformation.displacement_mm(coarse) for deformation in deformations)
    return Mapping.from_displacement(coarse, np.asarray(drift_mm) / len(to_scans)).inverse()


class _Mean:
    """Running sums of subjects in atlas space."""

    def __init__(self, grid: Grid, ids: np.ndarray) -> None:
        self.grid, self.ids, self.count = grid, ids, 0
        self.image, self.coverage = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.float32)
        self.votes = np.zeros((*grid.shape, len(ids)), np.float32)

    def add(self, subject: _Subject, to_scan: Mapping) -> None:
        image = resample(subject.scan.data, subject.scan.grid, self.grid, to_scan, fill=-1)
        self.image += np.maximum(image, 0)
        self.coverage += image >= 0
        columns = np.searchsorted(self.ids, subject.labels).astype(np.uint8)
        votes, to_voxel = self.votes.reshape(-1, len(self.ids)), subject.scan.grid.world_to_voxel
        to_scan.visit(self.grid, lambda points, rows: add_label_votes(points, columns, to_voxel, votes[rows]))
        self.count += 1

    def atlas(self) -> Atlas:
        grid = self.grid
        image = self.image / np.maximum(self.coverage, max(1, 0.2 * self.count))
        # Interpolating each subject and averaging both blur; an unsharp mask undoes part of that.
        image += _SHARPENING_GAIN * (image - smooth(image, grid, _SHARPENING_MM))
        classes = tissue_classes(self.ids)
        votes = self.votes.reshape(-1, len(self.ids))
        tissues = votes @ np.eye(len(TISSUES), dtype=np.float32)[classes]
        tissues[:, 0] = self.count - tissues[:, 1:].sum(axis=1)
        # The class first, then its best label: cortex split among many parcels must not lose to one label.
        winner = tissues.argmax(axis=1)
        labels = np.zeros(len(winner), np.uint8)
        for index in np.unique(classes[classes > 0]):
            rows, columns = np.flatnonzero(winner == index), np.flatnonzero(classes == index)
            labels[rows] = self.ids[columns][votes[np.ix_(rows, columns)].argmax(axis=1)]
        labels = merge_white_matter(labels.reshape(grid.shape), grid.points_mm()[..., 0] > 0)
        return Atlas(
            image=Scan(np.clip(image, 0, 255), grid),
            labels=labels,
            label_names=label_names(np.unique(labels)),
            tissues=np.rint(tissues.clip(0) * (255 / self.count)).astype(np.uint8).reshape(*grid.shape, -1),
        )
