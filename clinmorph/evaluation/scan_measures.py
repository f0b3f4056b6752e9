"""Every measure of one registered scan."""

from dataclasses import asdict, dataclass

import numpy as np

from clinmorph.atlas import Atlas, Target
from clinmorph.atlas.labels import VENTRICLE_IDS
from clinmorph.atlas.structures import BRAIN_STRUCTURES, VENTRICLES, number_structures
from clinmorph.evaluation import flowreg_measures as flowreg
from clinmorph.evaluation.deformation import folding_and_spread, inverse_error_mm
from clinmorph.evaluation.lesions import lesion_scores
from clinmorph.evaluation.measures import structure_column
from clinmorph.evaluation.overlap import Overlap, dice, mean_of_present, overlaps
from clinmorph.evaluation.registered import Registered
from clinmorph.evaluation.truth import Truth
from clinmorph.geometry import Grid, Mapping, resample


@dataclass(frozen=True)
class Measured:
    """`values` by column of metrics.csv, and the `maps` in atlas space that a cohort averages."""

    values: dict[str, float]
    structures: list[str]
    maps: dict[str, np.ndarray]
    in_view: np.ndarray


@dataclass(frozen=True)
class Pairing:
    """A result and the truth, with the structures numbered from 1 in the order of `names`."""

    names: list[str]
    found: np.ndarray
    truth: np.ndarray


def measure_scan(result: Registered, truth: Truth | None) -> Measured:
    atlas, to_atlas = result.atlas, result.transforms.mapping.inverse()
    in_view = _warp(np.ones(result.scan_grid.shape, np.uint8), result.scan_grid, atlas.grid, to_atlas)
    values, structures = _overlap(result, truth) if truth else ({}, [])
    maps = {} if result.lesions_in_atlas is None else {"lesions": result.lesions_in_atlas}
    if truth is not None:
        masks = {name: mask for name, mask in truth.masks.items() if name != "wmh"}
        warped = {name: _warp(mask, truth.scan.grid, atlas.grid, to_atlas) for name, mask in masks.items()}
        if result.wmh is not None and "wmh" in truth.masks:
            values |= lesion_scores(result.wmh, truth.masks["wmh"])
        values |= _structural_integrity(truth, warped, atlas, in_view)
        maps |= {name: mask for name, mask in warped.items() if name != "brain"}
    if in_view.any() and result.confidence.any():
        maps["image"] = flowreg.unit_scaled(result.scan_in_atlas, in_view)
        values |= _similarity(maps["image"], result.confidence, atlas)
    return Measured(values | _deformation(result, in_view), structures, maps, in_view)


def pairings(result: Registered, truth: Truth) -> list[Pairing]:
    """What can be scored: the truth's labels, then its ventricles. The first gives the scan's Dice."""
    if result.labels is None or result.atlas.labels is None:
        return []
    found, anatomical = [], isinstance(result.atlas, Atlas)
    if truth.labels is not None:
        structures = BRAIN_STRUCTURES
        if not anatomical:
            structures = {f"label {i}": (int(i),) for i in np.unique(result.atlas.labels) if i}
        numbered = (number_structures(labels, structures) for labels in (result.labels, truth.labels))
        found.append(Pairing(list(structures), *numbered))
    if "ventricles" in truth.masks and (anatomical or np.isin(VENTRICLE_IDS, result.atlas.labels).all()):
        mask = truth.masks["ventricles"].astype(np.int32)
        found.append(Pairing(list(VENTRICLES), number_structures(result.labels, VENTRICLES), mask))
    return [pairing for pairing in found if pairing.truth.any()]


def _warp(mask: np.ndarray, source: Grid, target: Grid, mapping: Mapping | None = None) -> np.ndarray:
    # At one half a mask keeps its volume; FlowReg's own 0.1 swells it.
    return resample(mask, source, target, mapping) >= 0.5


def _overlap(result: Registered, truth: Truth) -> tuple[dict[str, float], list[str]]:
    values: dict[str, float] = {}
    names: list[str] = []
    for pairing in pairings(result, truth):
        scores = overlaps(pairing.found, pairing.truth, len(pairing.names), truth.scan.grid, truth.acquired)
        if not names:
            values |= {key: mean_of_present([getattr(s, key) for s in scores]) for key in asdict(Overlap())}
            values["structures_scored"] = sum(s.dice >= 0 for s in scores)
            values["structures_missed"] = sum(
                s.dice >= 0 and bool(np.isnan(s.hausdorff95_mm)) for s in scores
            )
        for name, score in zip(pairing.names, scores, strict=True):
            values |= {structure_column(key, name): value for key, value in asdict(score).items()}
        names += pairing.names
    return values, names


def _structural_integrity(
    truth: Truth, warped: dict[str, np.ndarray], atlas: Target, in_view: np.ndarray
) -> dict[str, float]:
    grid, masks = truth.scan.grid, truth.masks
    before = {name: np.count_nonzero(mask) * grid.voxel_volume_mm3 for name, mask in masks.items()}
    after = {name: np.count_nonzero(mask) * atlas.grid.voxel_volume_mm3 for name, mask in warped.items()}
    values = {f"volume_ratio_{name}": float(before[name] / after[name]) for name in after if after[name]}
    if before.get("brain") and isinstance(atlas, Atlas):
        values["brain_dice"] = dice(warped["brain"], atlas.brain & in_view)
    if not after.get("brain"):
        return values
    for name in ("ventricles", "lesions"):
        if before.get(name):
            change = before[name] / before["brain"] - after[name] / after["brain"]
            values[f"proportional_volume_change_{name}"] = float(change)
    if after.get("ventricles"):
        # Thick slices have coarse surfaces, so both distances are taken at the atlas's spacing.
        fine = grid.with_spacing(atlas.grid.spacing_mm.min())
        ventricles, brain = (_warp(masks[name], grid, fine) for name in ("ventricles", "brain"))
        before_mm = flowreg.surface_distance_mm(ventricles, brain, fine)
        after_mm = flowreg.surface_distance_mm(warped["ventricles"], warped["brain"], atlas.grid)
        values["surface_distance_change"] = 1 - after_mm / before_mm if before_mm else np.nan
    return values


def _similarity(image: np.ndarray, confidence: np.ndarray, atlas: Target) -> dict[str, float]:
    acquired = confidence > 0
    pair = image[acquired], flowreg.unit_scaled(atlas.image.data)[acquired]
    weights = confidence[acquired].astype(np.float64)
    values = {
        "head_angle_degrees": flowreg.head_angle_degrees(image, atlas.grid),
        "pixelwise_agreement": flowreg.pixelwise_agreement(*pair, weights),
        "mutual_information": flowreg.mutual_information(*pair, weights),
        "correlation": flowreg.correlation(*pair, weights),
        "intensity_difference": flowreg.intensity_difference(*pair, weights),
    }
    if isinstance(atlas, Atlas):
        values["brain_mutual_information"] = flowreg.mutual_information(
            *pair, weights * atlas.brain[acquired]
        )
    return values


def _deformation(result: Registered, in_view: np.ndarray) -> dict[str, float]:
    """Only the directions that were stated are judged, and the worse one's folding counts."""
    atlas, to_scan, to_atlas = result.atlas, result.transforms.to_scan, result.transforms.to_atlas
    mapping = result.transforms.mapping
    region = in_view & atlas.brain if isinstance(atlas, Atlas) else in_view
    found, values = [], {}
    if to_atlas is not None:
        found.append(folding_and_spread(to_atlas, atlas.grid, region))
    if to_scan is not None:
        fine = result.scan_grid.with_spacing(atlas.grid.spacing_mm.min())
        found.append(folding_and_spread(to_scan, fine, _warp(region, atlas.grid, fine, to_scan)))
    if (to_atlas is not None and to_scan is not None) or mapping.is_affine:
        values["inverse_error_mm"] = inverse_error_mm(mapping.inverse(), mapping, atlas.grid, region)
    folded, spreads = zip(*found, strict=True)
    return {"folded_fraction": float(np.fmax.reduce(folded)), "log_jacobian_sd": spreads[0], **values}
