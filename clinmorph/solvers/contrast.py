"""Make two images' intensities comparable, voxel for voxel, whatever their contrast and shading."""

from dataclasses import replace

import numpy as np

from clinmorph.geometry import Mapping
from clinmorph.geometry.sampling import sample_points
from clinmorph.solvers.pair import Pair, View, blur

Curve = tuple[np.ndarray, np.ndarray]

_SAMPLES = 60_000
_CURVE_BINS = 24
_FEWEST_IN_A_BIN = 20
_LEAST_EXPLAINED = 0.05  # of the variance; below it the images are too far apart to learn a curve from
_RISING_SUFFICES, _REVERSAL_SUFFICES = 0.98, 0.4  # of what a free curve explains
_QUANTILES = np.linspace(0, 1, 65)
_NOISE_LEVEL = 0.03  # local contrast below this is not stretched
_RANGE_A_DEVIATION = 0.18


def normalise(view: View, where: np.ndarray, clipped_percent: float) -> View:
    """Scale to 0..1 between two percentiles of the voxels `where`."""
    values = view.values[where]
    low, high = np.percentile(values, [clipped_percent, 100 - clipped_percent])
    if high <= low:
        low, high = values.min(), values.max()
    scaled = (view.values - np.float32(low)) / np.float32(high - low if high > low else 1)
    return replace(view, values=np.clip(scaled, 0, 1))


def equalise(view: View, where: np.ndarray) -> View:
    """Flatten the histogram, in 256 bins, of the voxels `where`."""
    counts, edges = np.histogram(view.values[where], 256, (0, 1))
    shares = np.concatenate([[0], np.cumsum(counts)]) / max(counts.sum(), 1)
    return replace(view, values=_look_up(view.values, (edges, shares)))


def standardise_locally(view: View, sigma_voxels: float) -> View:
    """Give every neighbourhood the same mean and contrast, within 0..1.

    One curve cannot match shading, nor the contrast that thick slices take from thin structures. What it
    leaves over would be explained by shrinking and swelling them.
    """
    share = np.maximum(blur(view.mask, sigma_voxels), 1e-9)
    detail = (view.values - blur(view.values * view.mask, sigma_voxels) / share) * view.known
    deviation = np.sqrt(blur(detail * detail * view.mask, sigma_voxels) / share + _NOISE_LEVEL**2)
    return replace(view, values=np.clip(0.5 + _RANGE_A_DEVIATION * detail / deviation, 0, 1))


def match_contrast(pair: Pair, so_far: Mapping, clipped_percent: float) -> tuple[View, View]:
    """The scan and the target from 0 to 1, with the same value for the same tissue.

    `so_far` takes the scan's points to the target's. The better it is, the better the match, so the
    solvers match again at every level.
    """
    scan, target = (normalise(view, pair.compared, clipped_percent) for view in (pair.scan, pair.target))
    acquired = pair.compared & (scan.confidence >= 0.5 * scan.confidence[pair.compared].mean())
    picked = np.sort(np.random.default_rng(0).choice(np.flatnonzero(acquired), _SAMPLES))
    there_mm = so_far(pair.grid.to_world(np.transpose(np.unravel_index(picked, pair.grid.shape))))
    is_known = sample_points(target.known, pair.grid, there_mm) > 0.5
    if not is_known.any():
        return scan, target
    picked, there_mm = picked[is_known], there_mm[is_known]

    def seen(values: np.ndarray) -> np.ndarray:
        return sample_points(values, pair.grid, there_mm)

    ours, theirs = scan.values, target.values
    if pair.brain is None:
        # T1 predicts FLAIR, but FLAIR does not predict T1: the curve goes the way that loses least.
        explained, curve = _contrast_curve(seen(theirs), ours.take(picked))
        explained_back, curve_back = _contrast_curve(ours.take(picked), seen(theirs))
        if explained_back > explained:
            ours = _look_up(ours, curve_back)
        else:
            theirs = _look_up(theirs, curve)
    else:
        theirs = _atlas_in_contrast(theirs, pair.brain, seen(theirs), seen(pair.brain), ours.take(picked))
    ours = _look_up(ours, _histogram_curve(ours.take(picked), seen(theirs)))
    return replace(scan, values=ours), replace(target, values=theirs)


def _atlas_in_contrast(
    values: np.ndarray, brain: np.ndarray, seen: np.ndarray, seen_brain: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Fluid and bone are both dark in T1 but not in T2, so the brain and the rest each have a curve."""
    inside, outside = seen_brain > 0.9, seen_brain < 0.1
    _, curve = _contrast_curve(seen[inside], wanted[inside])
    if curve is None:
        return values
    outer_curve = _median_curve(seen[outside], wanted[outside])
    return brain * _look_up(values, curve) + (1 - brain) * _look_up(values, outer_curve)


def _look_up(values: np.ndarray, curve: Curve | None) -> np.ndarray:
    return values if curve is None else np.interp(values, *curve).astype(np.float32)


def _median_curve(source: np.ndarray, wanted: np.ndarray) -> Curve | None:
    bins = np.minimum((source * _CURVE_BINS).astype(int), _CURVE_BINS - 1)
    filled = np.flatnonzero(np.bincount(bins) >= _FEWEST_IN_A_BIN)
    inputs, outputs = (np.array([np.median(side[bins == at]) for at in filled]) for side in (source, wanted))
    return (inputs, outputs) if len(filled) > 1 else None


def _contrast_curve(source: np.ndarray, wanted: np.ndarray) -> tuple[float, Curve | None]:
    """The share of `wanted`'s variance that its median at each `source` value explains, and that curve.

    The curve is None if a rising one does as well, since matching histograms finds those more sharply.
    """
    curve = _median_curve(source, wanted)
    if curve is None or np.ptp(wanted) == 0:
        return 0.0, None
    inputs, outputs = curve
    rising = (np.maximum.accumulate(outputs) + np.minimum.accumulate(outputs[::-1])[::-1]) / 2
    free, kept = (
        float(1 - np.var(wanted - np.interp(source, inputs, c)) / wanted.var()) for c in (outputs, rising)
    )
    if free < _LEAST_EXPLAINED or kept > _RISING_SUFFICES * free:
        return free, None
    # Misalignment draws the medians together. A plain reversal, as from T1 to T2, can do without them.
    if np.corrcoef(source, wanted)[0, 1] < -np.sqrt(_REVERSAL_SUFFICES * free):
        negated, outputs = _histogram_curve(-source, wanted)
        return free, (-negated[::-1], outputs[::-1])
    return free, curve


def _histogram_curve(source: np.ndarray, wanted: np.ndarray) -> Curve:
    """The rising curve that gives `source` the quantiles of `wanted`. Tied quantiles share their median."""
    inputs, first, counts = np.unique(np.quantile(source, _QUANTILES), return_index=True, return_counts=True)
    return inputs, np.quantile(wanted, _QUANTILES)[first + (counts - 1) // 2]
