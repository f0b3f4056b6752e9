"""Say whether a registration can be trusted: its measures, judged by one table of limits."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from clinmorph.atlas import Atlas, Target
from clinmorph.geometry import Mapping
from clinmorph.results.disease import Mass, find_mass
from clinmorph.results.measures import Measures, measure
from clinmorph.segmentation import Segmentation
from clinmorph.visit import Visit

Status = Literal["ok", "check", "failed"]


@dataclass(frozen=True)
class Quality:
    """The verdict, its reasons in plain words, and the main `Measures` behind it."""

    status: Status
    reasons: tuple[str, ...]
    fit: float
    affine_fit: float
    symmetry: float | None
    coverage: float
    folded: float
    deformation_mm: float
    disagreement: float | None = None
    doubtful_regions: tuple[str, ...] = ()


@dataclass(frozen=True)
class Limit:
    """A measure that is past `check` or `failed` gives that verdict, for a result with all the `traits`."""

    measure: str
    side: Literal["under", "over"]
    check: float | None
    failed: float | None
    reason: str
    traits: str = ""

    def severity(self, value: float) -> int:
        """0 to 2. A value that is not a number is past every limit."""
        for severity, limit in ((2, self.failed), (1, self.check)):
            if limit is not None and not (value >= limit if self.side == "under" else value <= limit):
                return severity
        return 0


_OUTLINE = "The registration may be wrong here, as the atlas's outline is off the scan's tissue: {regions}."
_DISEASE = "{opening}: a lesion of about {volume_ml:.0f} ml in the {place} {effects}."
_BESIDE = "moves the outline of the {regions} from the atlas's, so that volumes there are less certain"
_HALVES = "The two halves share little detail. The scan may be misaligned, very abnormal, or no brain."
_MISFIT = "The scan matches the {noun} poorly (fit {fit:.2f}, {affine_fit:.2f} before deformation)."
_DEFORMED = "The brain had to be deformed by {deformation_mm:.1f} mm on average, which is unusually far."
_STRETCH = "The scan is stretched {stretch:.2f} times more one way than another. Check its voxel sizes."
_SIZE = "The scan is {size:.2f} times the expected size across. Check its voxel sizes."
_FLAT = "The scan shows no anatomy where the brain should be. It may be a phantom."
_MASK = "{mask_outside:.0%} of the lesion mask lies outside the brain. It may be flipped, or another scan's."
_SEQUENCE = "The sequence {names} shares too little detail with the scan: another head, or misaligned."

# The warnings that a tumour or an infarct gives in a brain that is otherwise well matched.
_EFFECTS = {
    "symmetry": "makes the two halves unlike",
    "affine_fit": "spoils the match before deformation",
    "deformation_mm": "takes a deformation of {deformation_mm:.1f} mm on average",
}
_OF_OUTLINES = ("disagreement", "doubtful_count")

_POOR_FIT, _CLEAR_FIT, _MOST_DISAGREEMENT = 0.27, 0.35, 0.25
# These are large and plain to see, so in a good result the two hardly disagree there at all.
_MOST_DISAGREEMENT_IN_LATERAL_VENTRICLES = 0.07

LIMITS = (
    Limit("detail", "under", None, 0.008, _FLAT, "unclear"),
    Limit("disagreement", "over", _MOST_DISAGREEMENT, 0.7, _OUTLINE),
    Limit("doubtful_count", "over", 0, None, _OUTLINE),
    # Huge ventricles or a tumour spoil the symmetry and the affine fit of a brain that registers well.
    Limit("symmetry", "under", 0.22, 0.13, _HALVES, "unclear"),
    Limit("symmetry", "under", 0.22, None, _HALVES, "unguided"),
    Limit("symmetry", "under", 0.13, None, _HALVES),
    Limit("symmetry", "under", None, 0.22, _HALVES, "disputed"),
    Limit("affine_fit", "under", 0.16, None, _MISFIT, "atlas"),
    Limit("affine_fit", "under", None, 0.10, _MISFIT, "atlas unclear"),
    Limit("fit", "under", _POOR_FIT, 0.15, _MISFIT, "atlas deformed"),
    Limit("fit", "under", None, 0.2, _MISFIT, "disputed"),
    # Another target may show anything, and only a fit at the level of noise proves a failure.
    Limit("fit", "under", 0.2, 0.08, _MISFIT, "target"),
    Limit("coverage", "under", 0.85, 0.4, "The scan covers only {coverage:.0%} of the {subject}."),
    Limit("folded", "over", 0.001, 0.02, "The deformation folds in {folded:.1%} of the {subject}."),
    Limit("stretch", "over", 1.35, 1.7, _STRETCH),
    Limit("size", "over", 1.2, 1.5, _SIZE),
    Limit("size", "under", 1 / 1.2, 1 / 1.5, _SIZE),
    Limit("deformation_mm", "over", 6.0, 15.0, _DEFORMED, "atlas"),
    Limit("deformation_mm", "over", 4.5, None, _DEFORMED, "atlas unguided"),
    Limit("determinant", "under", None, 0, "The mapping mirrors the scan."),
    Limit("is_turned", "over", 0, None, "The header contradicts the anatomy: left and right may be swapped."),
    Limit("mask_outside", "over", 0.1, None, _MASK),
    Limit("unlike_count", "over", 0, None, _SEQUENCE),
    Limit("mask_on_unlike", "over", 0, None, "The lesions were drawn on it, so their regions may be wrong."),
)


def assess(visit: Visit, target: Target, mapping: Mapping, guide: Segmentation | None = None) -> Quality:
    """`guide` is the segmentation, if the method fitted the atlas to it."""
    mass = find_mass(guide, target, mapping) if guide and isinstance(target, Atlas) else None
    return judge(measure(visit, target, mapping, guide), target, mass)


def judge(measures: Measures, target: Target, mass: Mass | None = None) -> Quality:
    """A `mass` changes the words, and never the verdict."""
    doubtful = _doubtful(measures.disagreements)
    worst = max(measures.disagreements.values(), default=None)
    values: dict[str, Any] = asdict(measures) | {
        "disagreement": worst,
        "doubtful_regions": doubtful,
        "doubtful_count": len(doubtful),
        "unlike_count": len(measures.unlike_sequences),
    }
    traits = {
        target.noun: True,
        "deformed": measures.deformation_mm > 0,
        "unguided": worst is None,
        "unclear": not measures.fit >= _CLEAR_FIT,
        # Neither the intensities nor the network find the atlas's brain here.
        "disputed": measures.fit < _POOR_FIT and (worst or 0) > _MOST_DISAGREEMENT,
    }
    values |= {
        "names": " and ".join(measures.unlike_sequences),
        "noun": target.noun,
        "subject": target.subject,
    }
    found = [
        (severity, limit)
        for limit in LIMITS
        if values[limit.measure] is not None and all(map(traits.get, limit.traits.split()))
        if (severity := limit.severity(values[limit.measure]))
    ]
    found.sort(key=lambda one: -one[0])
    statuses: tuple[Status, ...] = ("ok", "check", "failed")
    status = statuses[found[0][0] if found else 0]
    # In a misaligned scan the network may see lesions that are not there, so those excuse nothing.
    is_matched = status == "check" and measures.fit >= _POOR_FIT
    return Quality(
        status,
        _reasons([limit for _, limit in found], values, mass if is_matched else None),
        *(values[field.name] for field in fields(Quality)[2:]),
    )


def _reasons(limits: list[Limit], values: dict[str, Any], mass: Mass | None) -> tuple[str, ...]:
    """What no mass explains comes first."""
    regions, disease = values["doubtful_regions"], []
    if mass:
        beside = [name for name in regions if name in mass.beside]
        regions = [name for name in regions if name not in mass.beside]
        effects = [_EFFECTS[one.measure].format(**values) for one in limits if one.measure in _EFFECTS]
        effects += [_BESIDE.format(regions=_listed(beside))] if beside else []
        explained = {*_EFFECTS, *(() if regions else _OF_OUTLINES)}
        limits = [one for one in limits if one.measure not in explained]
        if effects:
            opening = "Disease explains the rest" if limits else "Probably disease, not a failed registration"
            disease = [
                _DISEASE.format(**asdict(mass), opening=opening, effects=_listed([*dict.fromkeys(effects)]))
            ]
    others = (one.reason.format(**values, regions=", ".join(regions)) for one in limits)
    return (*dict.fromkeys(others), *disease)


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _doubtful(shares: dict[str, float]) -> tuple[str, ...]:
    """The regions in which the atlas and the segmentation disagree too much, worst first."""
    return tuple(
        name
        for name in sorted(shares, key=shares.__getitem__, reverse=True)
        if shares[name]
        > (_MOST_DISAGREEMENT_IN_LATERAL_VENTRICLES if "lateral ventricle" in name else _MOST_DISAGREEMENT)
    )
