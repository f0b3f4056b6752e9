"""Say whether a registration can be trusted. `benchmarks/quality.py` calibrates the limits."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from clinmorph.atlas import Atlas
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.intensity import foreground_scaled
from clinmorph.results.agreement import disagreements
from clinmorph.solvers.atlas_views import views_of
from clinmorph.solvers.refinement.fit import Tissues

Status = Literal["ok", "check", "failed"]

# Each pair is (the limit for "check", the limit for "failed").
_LEAST_FIT = (0.27, 0.15)
_LEAST_AFFINE_FIT = (0.16, 0.10)
_LEAST_SYMMETRY = (0.22, 0.13)
# Another target may show anything, in any contrast, and only a fit at the level of noise proves a failure.
_LEAST_FIT_TO_IMAGE = (0.2, 0.08)
_LEAST_CONTRAST = 0.03
_LEAST_LESION = 0.2
_FIT_OF_A_BRAIN = 0.35
_LEAST_COVERAGE = (0.85, 0.4)
_MOST_DISAGREEMENT = (0.25, 0.7)
# These are large and plain to see, so in a good result the two hardly disagree there at all.
_MOST_DISAGREEMENT_IN_LATERAL_VENTRICLES = 0.07
_MOST_FOLDED = (0.001, 0.02)
_MOST_DEFORMATION_MM = (4.5, 15.0)
_MOST_GUIDED_DEFORMATION_MM = (6.0, 15.0)  # the tissue network follows a tumour's push further
_MOST_STRETCH = (1.35, 1.7)
_MOST_SIZE_ERROR = (1.2, 1.5)
_USUAL_SIZE_TO_MNI = 1.09
_VOXELS_ASSESSED = 250_000


@dataclass(frozen=True)
class Quality:
    """The verdict, its reasons in plain words, and the measures behind it.

    Attributes:
        fit: mean squared local correlation of the scan and the warped atlas in the brain, 0 to 1.
        affine_fit: the same after the affine step alone, which cannot bend the atlas to fit noise.
        symmetry: the correlation of the brain's detail with its mirror image; None for another target.
        coverage: the share of the atlas's brain that the scan shows.
        folded: the share of the brain where the mapping's Jacobian is not positive.
        deformation_mm: how far the brain moves after the affine step, on average.
        disagreement: the worst region's, between the tissue network and the warped atlas, 0 to 1. None for
            a method without that network.
        doubtful_regions: the regions in which they disagree too much, worst first.
    """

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


def assess(scan: Scan, atlas: Atlas, mapping: Mapping, tissues: Tissues | None = None) -> Quality:
    """`tissues` are the network's, if the method ran it."""
    shares = {} if tissues is None else disagreements(tissues, atlas, mapping)
    worst = max(shares.values(), default=0.0)
    doubtful = tuple(
        name
        for name in sorted(shares, key=shares.__getitem__, reverse=True)
        if shares[name]
        > (_MOST_DISAGREEMENT_IN_LATERAL_VENTRICLES if "lateral ventricle" in name else _MOST_DISAGREEMENT[0])
    )
    affine = Mapping.from_affine(mapping.affine)
    fit, affine_fit = _fits(scan, atlas, (mapping, affine), tissues)
    coverage, folded, deformation_mm = _geometry(scan, atlas, mapping)
    scales = np.linalg.svd(mapping.affine[:-1, :-1], compute_uv=False)
    stretch = scales.max() / scales.min()
    size = float(np.exp(np.log(scales).mean())) / (1.0 if atlas.brain is None else _USUAL_SIZE_TO_MNI)
    target, subject = ("target", "target") if atlas.brain is None else ("atlas", "brain")
    if atlas.brain is None:
        misfit, unlike, symmetry = _below(fit, _LEAST_FIT_TO_IMAGE), 0, None
    else:
        misfit = max(
            _below(affine_fit, _LEAST_AFFINE_FIT), 0 if mapping.is_affine else _below(fit, _LEAST_FIT)
        )
        symmetry = _symmetry(scan, atlas, affine, tissues)
        unlike = _below(symmetry, _LEAST_SYMMETRY)
        if fit >= _FIT_OF_A_BRAIN:  # huge ventricles or a tumour spoil both measures, yet may register well
            misfit = min(misfit, 1)
            unlike = min(unlike, 1) if tissues is None else max(unlike - 1, 0)
        elif unlike and fit < _LEAST_FIT[0] and worst > _MOST_DISAGREEMENT[0]:
            misfit = 2  # neither the intensities, the mirror image nor the network finds a brain here
    most_deformation_mm = _MOST_DEFORMATION_MM if tissues is None else _MOST_GUIDED_DEFORMATION_MM
    findings = [
        (
            max(_above(worst, _MOST_DISAGREEMENT), int(bool(doubtful))),
            f"The atlas's outline is not where the scan's tissue is: {', '.join(doubtful)}.",
        ),
        (
            unlike,
            "The two halves share little detail. The scan may be misaligned, very abnormal, or no brain.",
        ),
        (
            misfit,
            f"The scan matches the {target} poorly (fit {fit:.2f}, {affine_fit:.2f} before deformation).",
        ),
        (_below(coverage, _LEAST_COVERAGE), f"The scan covers only {coverage:.0%} of the {subject}."),
        (_above(folded, _MOST_FOLDED), f"The deformation folds in {folded:.1%} of the {subject}."),
        (
            _above(stretch, _MOST_STRETCH),
            f"The scan is stretched {stretch:.2f} times more one way than another. Check its voxel sizes.",
        ),
        (
            _above(max(size, 1 / size), _MOST_SIZE_ERROR),
            f"The scan is {1 / size:.2f} times the expected size across. Check its voxel sizes.",
        ),
        (
            0 if atlas.brain is None else _above(deformation_mm, most_deformation_mm),
            f"The brain had to be deformed by {deformation_mm:.1f} mm on average, which is unusually far.",
        ),
        (2 * int(np.linalg.det(mapping.affine) <= 0), "The mapping mirrors the scan."),
    ]
    statuses: tuple[Status, ...] = ("ok", "check", "failed")
    reasons = tuple(reason for severity, reason in sorted(findings, key=lambda f: -f[0]) if severity)
    return Quality(
        statuses[max(severity for severity, _ in findings)],
        reasons,
        fit,
        affine_fit,
        symmetry,
        coverage,
        folded,
        deformation_mm,
        worst if shares else None,
        doubtful,
    )


def is_noise(scan: Scan) -> bool:
    """Whether neighbouring voxels are unrelated along every axis, as in no picture of anything."""
    step = max(1, len(scan.data) // 64)
    for axis in range(scan.grid.ndim):
        along = np.moveaxis(scan.data, axis, 0)
        first, second = along[:-1:step].ravel()[::3], along[1::step].ravel()[::3]
        if (
            len(first) < 100
            or first.std() == 0
            or second.std() == 0
            or np.corrcoef(first, second)[0, 1] > 0.15
        ):
            return False
    return True


def _below(value: float, limits: tuple[float, float]) -> int:
    return sum(not value >= limit for limit in limits)


def _above(value: float, limits: tuple[float, float]) -> int:
    return sum(not value <= limit for limit in limits)


def _assessed_spacing_mm(atlas: Atlas) -> float:
    field_mm3 = atlas.image.data.size * atlas.grid.voxel_volume_mm3
    spacing_mm = (field_mm3 / _VOXELS_ASSESSED) ** (1 / atlas.grid.ndim)
    return round(float(max(spacing_mm, atlas.grid.spacing_mm.min())), 6)


def _lesions_on(grid: Grid, tissues: Tissues | None, mapping: Mapping | None = None) -> np.ndarray:
    """The disease is no fault of the registration, so the measures leave it out."""
    if tissues is None or tissues.lesions is None:
        return np.zeros(grid.shape, bool)
    return resample(tissues.lesions, tissues.grid, grid, mapping) > _LEAST_LESION


def _fits(
    scan: Scan, atlas: Atlas, mappings: tuple[Mapping, Mapping], tissues: Tissues | None
) -> list[float]:
    views, spacing_mm = views_of(atlas), _assessed_spacing_mm(atlas)
    image, grid = shrink(scan.data, scan.grid, spacing_mm)
    image = np.minimum(foreground_scaled(image), 3)
    weights = 1.0 if scan.weights is None else shrink(scan.weights, scan.grid, spacing_mm)[0]
    weights = weights * ~_lesions_on(grid, tissues)
    template = views.image(spacing_mm, stripped=False)

    def local_mean(data: np.ndarray) -> np.ndarray:
        return smooth(data, grid, 1.5 * spacing_mm)

    mean = local_mean(image)
    variance = np.maximum(local_mean(image * image) - mean * mean, 0) + 0.03**2
    fits = []
    for mapping in mappings:
        warped = resample(*template, grid, mapping)
        warped_mean = local_mean(warped)
        warped_variance = np.maximum(local_mean(warped * warped) - warped_mean**2, 0) + 0.03**2
        squared = (local_mean(image * warped) - mean * warped_mean) ** 2 / (variance * warped_variance)
        # Deep inside the brain only: any head-shaped blob matches at the outline.
        region = warped > 0.3 if atlas.brain is None else resample(*views.nearness, grid, mapping) > 0.7
        shares = weights * region * np.sqrt(warped_variance - 0.999 * 0.03**2)
        fits.append(float((shares * squared).sum() / max(shares.sum(), 1e-6)))
    return fits


def _symmetry(scan: Scan, atlas: Atlas, affine: Mapping, tissues: Tissues | None) -> float:
    """A refinement can bend the atlas to fit any texture, but only a brain in the right pose is symmetric."""
    nearness, grid = views_of(atlas).nearness
    image, coarse = shrink(scan.data, scan.grid, 3.0)
    image = np.minimum(foreground_scaled(image), 2)
    image = resample(image, coarse, grid, affine.inverse(), fill=-1)
    known = (nearness > 0.88) & (image >= 0) & ~_lesions_on(grid, tissues, affine.inverse())
    if scan.weights is not None:
        known &= resample(*shrink(scan.weights, scan.grid, 6.0), grid, affine.inverse()) > 0.05
    known &= known[::-1]  # an atlas's grid is centred on the midline
    if not known.any() or np.ptp(np.percentile(image[known], (10, 90))) < _LEAST_CONTRAST:
        return 0.0  # featureless, as a phantom is
    fine, broad = (smooth(image * known, grid, mm) / (smooth(known, grid, mm) + 1e-6) for mm in (2.0, 10.0))
    detail = (fine - broad) * known
    return float((detail * detail[::-1]).sum() / (np.square(detail).sum() + 0.02**2 * (known.sum() + 1)))


def _geometry(scan: Scan, atlas: Atlas, mapping: Mapping) -> tuple[float, float, float]:
    """Coverage, folding, and the mean length of the deformation."""
    spacing_mm = _assessed_spacing_mm(atlas)
    if atlas.brain is None:
        image, grid = views_of(atlas).image(spacing_mm, stripped=False)
        region = image > min(0.3, image.mean())
    else:
        nearness, grid = views_of(atlas).nearness
        region = nearness > 0.5
    points = grid.to_world(np.argwhere(region)[::3])
    in_scan = mapping.inverse()(points)
    coverage = float(scan.grid.contains(in_scan).mean())
    if mapping.is_affine:
        return coverage, 0.0, 0.0
    dense = scan.grid.covering(0.7 * spacing_mm)
    inside = resample(region, grid, dense, mapping) > 0.5
    folded = (mapping.jacobian(dense)[inside] <= 0).sum() / max(inside.sum(), 1)
    moved_mm = np.linalg.norm(Mapping.from_affine(mapping.affine)(in_scan) - points, axis=1)
    return coverage, float(folded), float(moved_mm.mean())
