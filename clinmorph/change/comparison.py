"""Compare two visits, as stages that pass values."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import sqrtm

from clinmorph.change.atrophy import volume_changes
from clinmorph.change.halfway import Halfway, halfway_between
from clinmorph.change.motion import Motion, brain_motion, skull_strain
from clinmorph.change.new_lesions import NewLesion, find_new_lesions
from clinmorph.change.timepoint import Timepoint
from clinmorph.errors import InputError, RegistrationError
from clinmorph.geometry import Grid, Mapping, resample
from clinmorph.geometry.filters import enlarge
from clinmorph.results.quality import Status
from clinmorph.segmentation.contrast import FLAIR
from clinmorph.solvers.affine.rigid import align_rigid, is_same_head

ORDINALS = "first", "second"
_LEAST_CORRELATION = 0.8  # a T1 and a FLAIR have about 0.65
_MOST_FLUID_CHANGE = 0.2  # of the tissue's brightness; small ventricles alone can make it seem 0.15
_MOST_SPACING_RATIO = 1.05
_MOST_SKULL_PERCENT = 3.0
_LEAST_SHARED, _TOO_LITTLE_SHARED = 0.85, 0.25


@dataclass(frozen=True)
class PairQuality:
    """The verdict, its reasons in plain words, and the measures behind it.

    Attributes:
        shared: what both scans show of the brain, as a share of what the fuller one does.
        skull_percent: the scanner's change of scale, as a volume. None unless both scans show a skull.
    """

    status: Status
    reasons: tuple[str, ...]
    correlation: float
    shared: float
    skull_percent: float | None


@dataclass(frozen=True, eq=False)
class Change:
    """What changed between two visits. Its arrays are on the second scan's grid.

    Attributes:
        brain_percent: of the mean of the two visits' tissue, so that swapping them only changes its sign.
        ventricles_percent: of the first visit's.
        new_wmh: 1 in the lesions that are surely new, and 2 in the uncertain ones.
        difference: the second scan less the first, as a share of the tissue's brightness.
        earlier: the first scan, aligned, with the bias field and the brightness of the second's `scaled`.
        not_measured: why each figure that is None is so.
    """

    visits: tuple[Timepoint, Timepoint] = field(repr=False)
    brain_percent: float | None
    ventricles_percent: float | None
    new_lesions: list[NewLesion] | None
    quality: PairQuality
    not_measured: dict[str, str]
    new_wmh: np.ndarray | None = field(repr=False)
    difference: np.ndarray = field(repr=False)
    earlier: np.ndarray = field(repr=False)

    @property
    def new_wmh_count(self) -> int | None:
        return None if self.new_lesions is None else sum(not one.uncertain for one in self.new_lesions)

    @property
    def uncertain_wmh_count(self) -> int | None:
        return None if self.new_lesions is None else sum(one.uncertain for one in self.new_lesions)

    @property
    def new_wmh_ml(self) -> float | None:
        if self.new_lesions is None:
            return None
        return round(sum((one.volume_ml for one in self.new_lesions if not one.uncertain), 0.0), 4)


def compare(first: Timepoint, second: Timepoint, doubts: tuple[str, ...] = ()) -> Change:
    """`doubts` are the caller's own reasons for a check.

    Raises:
        InputError: the scans show two heads, or too little of the same.
        RegistrationError: a visit's registration has failed.
    """
    to_first = _aligned(first, second)
    fluids = first.fluid_level, second.fluid_level
    is_reweighted = first.contrast == second.contrast and abs(fluids[1] - fluids[0]) > _MOST_FLUID_CHANGE
    fluid_gain = float(np.clip((fluids[1] - 1) / (fluids[0] - 1), 0.5, 2)) if is_reweighted else 1.0
    pair = halfway_between(first, second, to_first, fluid_gain)
    most_mm3 = max(np.count_nonzero(one.tissue) * one.scan.grid.voxel_volume_mm3 for one in (first, second))
    shared = float(pair.tissue[pair.seen].sum() * pair.grid.voxel_volume_mm3 / most_mm3)
    if shared < _TOO_LITTLE_SHARED:
        raise InputError(
            f"The two scans have only {shared:.0%} of the brain in common: too little to compare."
        )
    pair = pair.equally_sharp()
    has_skulls = not (first.is_stripped or second.is_stripped)
    strain, motion = skull_strain(pair) if has_skulls else np.zeros(3), brain_motion(pair)
    measures = round(motion.correlation, 3), round(shared, 3), _percent(strain.sum()) if has_skulls else None
    reasons = (*_reasons(first, second, is_reweighted, *measures), *doubts)
    quality = PairQuality("check" if reasons else "ok", reasons, *measures)

    back, grid = pair.to_visits[1].inverse(), second.image.grid
    gain = np.exp(resample(*_extended(motion, pair.grid), grid, back, fill=float(motion.log_gain.mean())))
    brain = ventricles = mask = lesions = None
    why = {"new_wmh_count": "New lesions need a FLAIR at both visits."}
    # The name of a borderline contrast can differ between two scans that are alike.
    if first.contrast == second.contrast or motion.correlation >= _LEAST_CORRELATION:
        brain, ventricles = np.subtract(volume_changes(pair, motion, sum(fluids) / 2), strain.sum())
        brain, ventricles = _percent(brain), _percent(ventricles / max(1 - ventricles / 2, 0.1))
    else:
        why |= dict.fromkeys(
            ("brain_percent", "ventricles_percent"), "Volumes need one contrast at both visits."
        )
    if first.contrast == second.contrast == FLAIR:
        deformed = back.then(Mapping.from_displacement(motion.grid, -motion.field_mm)).then(pair.to_visits[0])
        mask, lesions = find_new_lesions(first, second, deformed, gain)
        del why["new_wmh_count"]
    pictures = _subtracted(first, second, pair, strain, gain)
    return Change((first, second), brain, ventricles, lesions, quality, why, mask, *pictures)


def _aligned(first: Timepoint, second: Timepoint) -> Mapping:
    for ordinal, visit in zip(ORDINALS, (first, second), strict=True):
        if visit.quality.status == "failed":
            raise RegistrationError(f"The {ordinal} scan did not register. {' '.join(visit.quality.reasons)}")
    guess = second.to_atlas.then(first.to_atlas.inverse())
    to_first = align_rigid(second.image, first.image, guess)
    if not is_same_head(second.image, first.image, to_first, first.contrast == second.contrast):
        raise InputError(
            "The two scans show different heads: they share too little detail. Give one patient's."
        )
    # The search favours its target, so it is also run the other way, and the two meet in the middle.
    round_trip = align_rigid(first.image, second.image, guess.inverse()).affine @ to_first.affine
    return Mapping.from_affine(to_first.affine @ np.linalg.inv(sqrtm(round_trip).real))


def _reasons(
    first: Timepoint,
    second: Timepoint,
    is_reweighted: bool,
    correlation: float,
    shared: float,
    skull_percent: float | None,
) -> Iterator[str]:
    slices_mm, tags = (first.slices_mm, second.slices_mm), (first.scan.dicom, second.scan.dicom)
    if first.contrast != second.contrast:
        yield f"The contrast changed from {first.contrast} to {second.contrast}."
    elif correlation < _LEAST_CORRELATION:
        yield f"The scans agree poorly (correlation {correlation:.2f}): their contrast or noise may differ."
    if is_reweighted:
        yield "The contrast of fluid with tissue changed, so the volumes are less certain."
    if first.is_stripped != second.is_stripped:
        yield "Only one scan is skull-stripped, so what its mask cut from the brain counts as a change."
    if max(slices_mm) > _MOST_SPACING_RATIO * min(slices_mm):
        yield f"The slice spacing changed from {slices_mm[0]:.3g} to {slices_mm[1]:.3g} mm."
    if first.plane and second.plane and first.plane != second.plane:
        yield f"The slices changed from {first.plane} to {second.plane}."
    if shared < _LEAST_SHARED:
        yield f"The scans have only {shared:.0%} of the brain in common, and only that is compared."
    if abs(skull_percent or 0) > _MOST_SKULL_PERCENT:
        yield f"The skull's volume differs by {skull_percent:+.1f}%: the scanners may distort differently."
    if tags[0] and tags[1] and tags[0].is_other_patient(tags[1]):
        yield "It is one head, but the DICOM files differ in the patient's id, name or date of birth."
    for ordinal, visit in zip(ORDINALS, (first, second), strict=True):
        yield from (f"{ordinal.capitalize()} visit: {text}" for text in visit.quality.reasons)


def _extended(motion: Motion, grid: Grid) -> tuple[np.ndarray, Grid]:
    margins = [(part.start, n - part.stop) for part, n in zip(motion.box, grid.shape, strict=True)]
    return np.pad(motion.log_gain, margins, "edge"), grid


def _subtracted(
    first: Timepoint, second: Timepoint, pair: Halfway, strain: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Change.difference` and `earlier`. Only the scanner's scale is undone, so that atrophy shows."""
    grid, back = second.image.grid, pair.to_visits[1].inverse()
    scaled = back.then(Mapping.from_affine(np.diag([*(1 - strain), 1])))
    to_first = scaled.then(pair.to_visits[0])
    before, after = (
        resample(one.data, one.grid, grid, to) for one, to in zip(pair.images, (scaled, back), strict=True)
    )
    shown = resample(first.in_view, first.scan.grid, grid, to_first)
    shown *= second.share_of(second.in_view) * (resample(pair.inside, pair.grid, grid, back) > 0.5)
    earlier = resample(first.scaled * first.in_view, first.scan.grid, second.scan.grid, to_first)
    return enlarge(shown * (after - gain * before), grid, second.scan.grid), earlier * enlarge(
        gain, grid, second.scan.grid
    )


def _percent(share: float) -> float:
    return round(100 * float(share), 2) + 0.0
