"""An atlas of raw scans of one contrast: their mean image and shape, with the shipped atlas's labels.

The default method registers each scan to the shipped atlas. Their mean deformation is taken out of every
mapping, and is the link by which that atlas's labels come to the cohort's shape. Registering the scans again,
to their own mean, makes it no sharper, and only lets the labels drift.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clinmorph import pipeline
from clinmorph.atlas.labels import TISSUE_IDS
from clinmorph.atlas.model import SHAPE_GRID, Atlas, load_atlas
from clinmorph.atlas_building.averaging import MeanImage, centring, deformation_mm, flattened
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping, resample
from clinmorph.geometry.filters import shrink
from clinmorph.geometry.slice_gains import with_even_slices
from clinmorph.io.cohorts import Case
from clinmorph.plan import Plan, make_plan
from clinmorph.results.quality import assess
from clinmorph.runtime.input_warnings import warn_user
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.segmentation.contrast import contrast_name
from clinmorph.visit import Inputs, Visit, read_visit


@dataclass(frozen=True)
class Member:
    """The little that is kept of a registered scan, so that a large cohort fits in memory.

    Attributes:
        to_scan: from the shipped atlas's points.
        hidden: the shares of tumour, infarct or padding, and their grid.
    """

    case: Case
    contrast: str
    to_scan: Mapping
    hidden: tuple[np.ndarray, Grid]


def registered_members(cases: Sequence[Case], progress: Progress = no_progress) -> list[Member]:
    """Those that register, and have the contrast of most. The others are named in warnings."""
    for case in cases:  # a bad file shows now, and not after hundreds of registrations
        for text in _read(case).scan.warnings:
            warn_user(f"{case.image}: {text}")
    plan, members = make_plan(), []
    for done, case in enumerate(cases):
        progress("registration", done / len(cases))
        try:
            members.append(_registered(case, plan))
        except RegistrationError as error:
            warn_user(f"Left out: {case.image} could not be registered. {error}")
    return _of_one_contrast(members)


def unlabelled_atlas(members: Sequence[Member], progress: Progress = no_progress) -> Atlas:
    shipped, link = load_atlas(), centring([one.to_scan for one in members])
    grid, mean = shipped.grid, MeanImage(shipped.grid)
    is_white = np.isin(shipped.labels, TISSUE_IDS["white matter"])
    for done, one in enumerate(members):
        progress("averaging", done / len(members))
        scan = with_even_slices(_read(one.case).working)
        healthy = 1 - resample(*one.hidden, scan.grid)
        healthy = healthy if scan.weights is None else healthy * scan.weights
        white = healthy * resample(is_white, grid, scan.grid, one.to_scan.inverse()) > 0.5
        mean.add(flattened(replace(scan, weights=healthy), white), link.then(one.to_scan))
    tissues = np.rint(resample(shipped.tissues, grid, grid, link)).astype(np.uint8)
    tissues[..., 0] = 255 - tissues[..., 1:].sum(-1).clip(max=255)  # also where the link leaves the grid
    labels = shipped.labels_on(grid, link)
    return Atlas(mean.finished(tissues), labels, shipped.label_names, tissues=tissues, link=link)


def _read(case: Case) -> Visit:
    masks = {kind: case.input(kind) for kind in ("lesions", "confidence") if kind in case.files}
    return read_visit(Inputs(case.input("image"), {}, **masks), load_atlas())


def _registered(case: Case, plan: Plan) -> Member:
    visit, start = pipeline.align(_read(case), plan)
    found = pipeline.segment(visit, plan, start)
    assert found is not None
    mapping = pipeline.deform(visit, plan, start, found)
    if (quality := assess(visit, plan.target, mapping, found)).status == "failed":
        raise RegistrationError(quality.reasons[0])
    to_scan = Mapping.from_displacement(SHAPE_GRID, deformation_mm(mapping.inverse())).then(start.inverse())
    contrast = contrast_name(visit.working, found, visit.name_of("scan"))
    hidden = np.maximum(found.lesions, ~visit.shows(found.grid.points_mm()))
    return Member(case, contrast, to_scan, shrink(hidden, found.grid, 3.0))


def _of_one_contrast(members: list[Member]) -> list[Member]:
    """A mean of T1 and T2 shows nothing, but one stray scan need not stop a build."""
    counts = Counter(one.contrast for one in members)
    kept = [one for one in members if counts[one.contrast] > len(members) / 2]
    if len(kept) < 2:
        seen = ", ".join(f"{count} {contrast}" for contrast, count in counts.most_common()) or "none"
        raise InputError(
            f"An atlas needs two or more scans of one contrast. Those that registered are: {seen}. "
            "List one contrast's scans in a table."
        )
    for one in members:
        if one.contrast != kept[0].contrast:
            warn_user(f"Left out: {one.case.image} has the contrast {one.contrast}, not {kept[0].contrast}.")
    return kept
