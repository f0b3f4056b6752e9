"""An atlas of labelled scans, as the shipped one is, by groupwise registration in MNI152 space.

Each round registers every subject to the current mean, on intensities and on its own labels, and
averages again. The mean displacement is then taken out, so that the atlas has the cohort's mean shape
within MNI152's frame and size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from clinmorph.atlas.labels import OUTER_FLUID_IDS, TISSUES, merge_white_matter, tissue_classes
from clinmorph.atlas.model import SHAPE_GRID, Atlas, load_atlas
from clinmorph.atlas_building.averaging import MeanImage, centring, flattened
from clinmorph.atlas_building.names import label_names
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.votes import add_label_votes
from clinmorph.io.cohorts import Case
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.solvers.affine.search import align_affine
from clinmorph.solvers.refinement.fit import Level, Tissues, refine

_FAINTEST_RIDGE = 0.33
_EMPHASIS = (1.0, 1.0, 1.0, *[2.0] * 13)
_LEVELS = (
    Level(12, voxel_mm=4.0, steps=20, step_mm=1.5, smoothness=0.2, window_mm=20, tissue=3.0),
    Level(6, voxel_mm=3.0, steps=20, step_mm=1.0, smoothness=0.12, window_mm=12, tissue=3.0),
    Level(4, voxel_mm=2.0, steps=20, step_mm=0.7, smoothness=0.08, window_mm=10, tissue=3.0),
)
# Two means have the same tissues in nearly the same places, whatever their contrasts.
_LINK_LEVELS = tuple(replace(level, intensity=0.0, smoothness=0.5) for level in _LEVELS[:2])
# (subjects, levels): early rounds only have to sharpen the target, so a few subjects do.
ROUNDS = ((24, 0), (16, 2), (24, 3), (32, 3), (None, 3))


@dataclass(frozen=True)
class _Subject:
    scan: Scan
    labels: np.ndarray


def labelled_atlas(
    cases: Sequence[Case],
    template: Scan,
    grid: Grid,
    rounds: Sequence[tuple[int | None, int]] = ROUNDS,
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
        centre = centring(mappings)
        mean = _Mean(grid, ids)
        for case, to_scan in zip(chosen, mappings, strict=True):
            mean.add(_read_subject(case), centre.then(to_scan))
        atlas = mean.atlas()
    return _linked(with_thin_horns(atlas))


def _linked(atlas: Atlas) -> Atlas:
    tissues = Tissues(atlas.tissues, atlas.grid, _EMPHASIS)
    mapping = refine(atlas.image, load_atlas(), Mapping.identity(), levels=_LINK_LEVELS, tissues=tissues)
    return replace(atlas, link=Mapping.from_displacement(SHAPE_GRID, mapping.displacement_mm(SHAPE_GRID)))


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


def _read_subject(case: Case) -> _Subject:
    scan = case.read_scan()
    labels = case.read_labels(scan)
    assert labels is not None
    is_white = tissue_classes(labels) == TISSUES.index("white matter")
    if labels.min() < 0 or labels.max() > 255 or not is_white.any():
        raise InputError(f"{case.files['labels']} does not use Neuromorphometrics ids: no white matter.")
    labels = np.where(np.isin(labels, OUTER_FLUID_IDS), 0, labels).astype(np.uint8)
    return _Subject(flattened(scan, is_white), labels)


def _tissues(subject: _Subject) -> Tissues:
    certain = 255 * np.eye(len(TISSUES), dtype=np.uint8)
    return Tissues(certain[tissue_classes(subject.labels)], subject.scan.grid, _EMPHASIS)


class _Mean:
    """Running sums of subjects in atlas space."""

    def __init__(self, grid: Grid, ids: np.ndarray) -> None:
        self.grid, self.ids, self.count = grid, ids, 0
        self.image = MeanImage(grid)
        self.votes = np.zeros((*grid.shape, len(ids)), np.float32)

    def add(self, subject: _Subject, to_scan: Mapping) -> None:
        self.image.add(subject.scan, to_scan)
        columns = np.searchsorted(self.ids, subject.labels).astype(np.uint8)
        votes, to_voxel = self.votes.reshape(-1, len(self.ids)), subject.scan.grid.world_to_voxel
        to_scan.visit(self.grid, lambda points, rows: add_label_votes(points, columns, to_voxel, votes[rows]))
        self.count += 1

    def atlas(self) -> Atlas:
        grid, classes = self.grid, tissue_classes(self.ids)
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
        tissues = np.rint(tissues.clip(0) * (255 / self.count)).astype(np.uint8).reshape(*grid.shape, -1)
        return Atlas(self.image.finished(tissues), labels, label_names(np.unique(labels)), tissues=tissues)
