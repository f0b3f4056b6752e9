"""The measures by which a registration is judged."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.geometry import Grid, Mapping, Scan, resample
from clinmorph.geometry.filters import shrink, smooth
from clinmorph.geometry.intensity import foreground_scaled
from clinmorph.geometry.sampling import sample_points
from clinmorph.results.agreement import disagreements
from clinmorph.segmentation import Segmentation
from clinmorph.solvers.affine.poses import pose_warnings
from clinmorph.solvers.atlas_views import views_of
from clinmorph.visit import Lesions, Visit

_LEAST_LESION = 0.2
_USUAL_SIZE_TO_MNI = 1.09
_VOXELS_ASSESSED = 250_000


@dataclass(frozen=True)
class Measures:
    """Those that need a brain are None for a target that is no atlas.

    Attributes:
        fit: mean squared local correlation of the scan and the warped atlas in the brain, 0 to 1.
        affine_fit: the same after the affine step alone, which cannot bend the atlas to fit noise.
        coverage: the share of the atlas's brain that the scan shows.
        folded: the share of the brain where the mapping's Jacobian is not positive.
        deformation_mm: how far the brain moves after the affine step, on average.
        stretch: the affine step's largest scale over its smallest.
        size: across, over what is expected.
        disagreements: by region, between the segmentation and the warped atlas, 0 to 1.
        unlike_sequences: those that seem to show another head.
        symmetry: the correlation of the brain's detail with its mirror image.
        detail: the median strength of its finest detail, which shading lacks, over its brightness.
        mask_outside: the share of the user's lesion mask that lies outside the brain.
        is_turned: the anatomy contradicts the pose that the header gives.
    """

    fit: float
    affine_fit: float
    coverage: float
    folded: float
    deformation_mm: float
    stretch: float
    size: float
    determinant: float
    disagreements: dict[str, float]
    unlike_sequences: tuple[str, ...]
    mask_on_unlike: bool
    symmetry: float | None = None
    detail: float | None = None
    mask_outside: float | None = None
    is_turned: bool = False


def measure(visit: Visit, target: Target, mapping: Mapping, guide: Segmentation | None) -> Measures:
    scan, affine = visit.working, Mapping.from_affine(mapping.affine)
    scales = np.linalg.svd(mapping.affine[:-1, :-1], compute_uv=False)
    size = float(np.exp(-np.log(scales).mean()))
    unlike = tuple(name for name, sequence in visit.sequences.items() if not sequence.is_same_head)
    shares: dict[str, float] = {}
    of_brain: dict[str, Any] = {}
    if isinstance(target, Atlas):
        size *= _USUAL_SIZE_TO_MNI
        shares = {} if guide is None else disagreements(guide, target, mapping)
        symmetry, detail = _symmetry(scan, target, affine, guide)
        of_brain = {
            "symmetry": symmetry,
            "detail": detail,
            "mask_outside": _share_outside(visit.drawn, target, mapping),
            "is_turned": bool(pose_warnings(affine)),
        }
    return Measures(
        *_fits(scan, target, mapping, affine, guide),
        *_geometry(visit, target, mapping),
        float(scales.max() / scales.min()),
        size,
        float(np.linalg.det(mapping.affine)),
        shares,
        unlike,
        visit.drawn is not None and visit.drawn.drawn_on in unlike,
        **of_brain,
    )


def _share_outside(lesions: Lesions | None, atlas: Atlas, mapping: Mapping) -> float | None:
    if lesions is None or not lesions.mask.any():
        return None
    points_mm = mapping(lesions.grid.to_world(np.argwhere(lesions.mask)))
    return float(np.mean(sample_points(*views_of(atlas).nearness, points_mm) < 0.4))


def _assessed_spacing_mm(atlas: Target) -> float:
    field_mm3 = atlas.image.data.size * atlas.grid.voxel_volume_mm3
    spacing_mm = (field_mm3 / _VOXELS_ASSESSED) ** (1 / atlas.grid.ndim)
    return round(float(max(spacing_mm, atlas.grid.spacing_mm.min())), 6)


def _lesions_on(grid: Grid, guide: Segmentation | None, mapping: Mapping | None = None) -> np.ndarray:
    """The disease is no fault of the registration, so the measures leave it out."""
    if guide is None:
        return np.zeros(grid.shape, bool)
    return resample(guide.lesions, guide.grid, grid, mapping) > _LEAST_LESION


def _fits(
    scan: Scan, atlas: Target, deformed: Mapping, affine: Mapping, guide: Segmentation | None
) -> tuple[float, float]:
    views, spacing_mm = views_of(atlas), _assessed_spacing_mm(atlas)
    image, grid = shrink(scan.data, scan.grid, spacing_mm)
    image = np.minimum(foreground_scaled(image), 3)
    weights = 1.0 if scan.weights is None else shrink(scan.weights, scan.grid, spacing_mm)[0]
    weights = weights * ~_lesions_on(grid, guide)
    template = views.image(spacing_mm, stripped=False)

    def local_mean(data: np.ndarray) -> np.ndarray:
        return smooth(data, grid, 1.5 * spacing_mm)

    mean = local_mean(image)
    variance = np.maximum(local_mean(image * image) - mean * mean, 0) + 0.03**2

    def fit(mapping: Mapping) -> float:
        warped = resample(*template, grid, mapping)
        warped_mean = local_mean(warped)
        warped_variance = np.maximum(local_mean(warped * warped) - warped_mean**2, 0) + 0.03**2
        squared = (local_mean(image * warped) - mean * warped_mean) ** 2 / (variance * warped_variance)
        # Deep inside the brain only: any head-shaped blob matches at the outline.
        region = (
            resample(*views_of(atlas).nearness, grid, mapping) > 0.7
            if isinstance(atlas, Atlas)
            else warped > 0.3
        )
        shares = weights * region * np.sqrt(warped_variance - 0.999 * 0.03**2)
        return float((shares * squared).sum() / max(shares.sum(), 1e-6))

    return fit(deformed), fit(affine)


def _symmetry(scan: Scan, atlas: Atlas, affine: Mapping, guide: Segmentation | None) -> tuple[float, float]:
    """A refinement can bend the atlas to fit any texture, but only a brain in the right pose is symmetric."""
    nearness, grid = views_of(atlas).nearness
    image, coarse = shrink(scan.data, scan.grid, 3.0)
    image = np.minimum(foreground_scaled(image), 2)
    image = resample(image, coarse, grid, affine.inverse(), fill=-1)
    known = (nearness > 0.88) & (image >= 0) & ~_lesions_on(grid, guide, affine.inverse())
    if scan.weights is not None:
        known &= resample(*shrink(scan.weights, scan.grid, 6.0), grid, affine.inverse()) > 0.05
    known &= known[::-1]  # an atlas's grid is centred on the midline
    if not known.any():
        return 0.0, 0.0
    fine, middle, broad = (
        smooth(image * known, grid, mm) / (smooth(known, grid, mm) + 1e-6) for mm in (2.0, 4.0, 10.0)
    )
    detail = (fine - broad) * known
    symmetry = (detail * detail[::-1]).sum() / (np.square(detail).sum() + 0.02**2 * (known.sum() + 1))
    return float(symmetry), float(np.median(np.abs(fine - middle)[known]))


def _geometry(visit: Visit, atlas: Target, mapping: Mapping) -> tuple[float, float, float]:
    """Coverage, folding, and the mean length of the deformation."""
    spacing_mm = _assessed_spacing_mm(atlas)
    if not isinstance(atlas, Atlas):
        image, grid = views_of(atlas).image(spacing_mm, stripped=False)
        region = image > min(0.3, image.mean())
    else:
        nearness, grid = views_of(atlas).nearness
        region = nearness > 0.5
    points = grid.to_world(np.argwhere(region)[::3])
    in_scan = mapping.inverse()(points)
    coverage = float(visit.shows(in_scan).mean())
    if mapping.is_affine:
        return coverage, 0.0, 0.0
    dense = visit.scan.grid.covering(0.7 * spacing_mm)
    inside = resample(region, grid, dense, mapping) > 0.5
    folded = (mapping.jacobian(dense)[inside] <= 0).sum() / max(inside.sum(), 1)
    moved_mm = np.linalg.norm(Mapping.from_affine(mapping.affine)(in_scan) - points, axis=1)
    return coverage, float(folded), float(moved_mm.mean())
