"""Build an atlas from a cohort, with its own labels or with the shipped atlas's."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clinmorph.atlas import Atlas, load_atlas
from clinmorph.atlas_building.labelled import labelled_atlas
from clinmorph.atlas_building.unlabelled import registered_members, unlabelled_atlas
from clinmorph.errors import InputError
from clinmorph.geometry import Grid, Scan
from clinmorph.io.cohorts import Case, read_cohort
from clinmorph.runtime.input_warnings import warn_user
from clinmorph.runtime.progress import Progress, no_progress
from clinmorph.solvers.affine.search import align_affine
from clinmorph.solvers.atlas_views import views_of

_FURTHEST_TEMPLATE_MM = 6.0  # the MNI152 templates lie within half of this of each other


def training_cases(cohort: str | os.PathLike[str]) -> list[Case]:
    """The cohort's cases, less those that a `split` column holds out."""
    cases = [case for case in read_cohort(cohort) if case.fields.get("split", "").lower() in ("", "train")]
    if len(cases) < 2:
        raise InputError(f"{cohort} has {len(cases)} training scans, and an atlas needs at least two.")
    return cases


def build_atlas(
    cases: Sequence[Case], template: Scan | None = None, progress: Progress = no_progress
) -> tuple[Atlas, dict[str, Any]]:
    """The atlas, and what its manifest says of its origin. `template` starts a build from labels."""
    unlabelled = [case for case in cases if "labels" not in case.files]
    if not unlabelled:
        atlas = labelled_atlas(cases, _in_mni152(template), load_atlas().grid, progress=progress)
        return atlas, {"subjects": len(cases), "labels": "the cohort's own"}
    if template is not None or len(unlabelled) < len(cases):
        warn_user(
            f"{unlabelled[0].id} has no labels, so the labels and the frame are the shipped atlas's. "
            "A cohort's own labels, and --template, are used only if every scan has labels."
        )
    members = registered_members(cases, progress)
    origin = {"subjects": len(members), "contrast": members[0].contrast}
    return unlabelled_atlas(members, progress), origin | {"labels": "the shipped atlas's, CC BY-SA 3.0"}


def _in_mni152(template: Scan | None) -> Scan:
    """Every atlas lies there. A file that had no orientation seldom has an origin."""
    shipped = load_atlas()
    if template is None:
        return Scan(shipped.image.data * shipped.brain, shipped.grid)
    if template.grid.ndim != 3:
        raise InputError("The template is a 2D image, and must be a whole brain.")
    to_shipped, outline_mm = align_affine(template, shipped), views_of(shipped).outline_mm
    off_mm = np.linalg.norm(to_shipped(outline_mm) - outline_mm, axis=1).mean()
    if off_mm <= _FURTHEST_TEMPLATE_MM:
        return template
    warn_user(f"The template lies {off_mm:.0f} mm from MNI152's brain, so it was moved there.")
    return replace(template, grid=Grid(template.grid.shape, to_shipped.affine @ template.grid.affine))
