"""Compare each scan with those of its own contrast: a FLAIR always fits worse than a T1."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from clinmorph.cohort.outcome import WORST_FIRST, Outcome

# Each volume's name, and whether it is skewed, and so compared and drawn on a logarithmic scale.
VOLUMES = {
    "brain_ml": ("Brain", False),
    "intracranial_ml": ("Intracranial", False),
    "ventricles_ml": ("Ventricles", True),
    "wmh_ml": ("Hyperintensities", True),
}
_OUTLYING, _FEWEST_PEERS = 3.0, 5
_LEAST_FIT_SPREAD, _LEAST_VOLUME_SPREAD = 0.02, 0.03  # so that among near copies a trifle is no outlier
_DEVIATIONS_A_MAD = 1.4826


@dataclass(frozen=True)
class Dot:
    """One scan's volume. `place` runs from 0 to 1 along the plot."""

    id: str
    ml: float
    place: float
    is_outlier: bool


@dataclass(frozen=True)
class Plot:
    name: str
    ticks: dict[str, float]
    rows: dict[str, list[Dot]]


def plots_of(outcomes: Mapping[str, Outcome]) -> list[Plot]:
    """Of the scans that the tables hold, with a row for each contrast."""
    plots = []
    for key, (name, is_skewed) in VOLUMES.items():
        volumes = {
            n: one.volumes_ml[key] for n, one in outcomes.items() if one.is_usable and key in one.volumes_ml
        }
        if volumes:
            plots.append(_plot(name, volumes, is_skewed, outcomes))
    return plots


def worst_first(outcomes: Mapping[str, Outcome], outliers: Mapping[str, object]) -> list[str]:
    """By status, then those with an outlying volume, then by how far the fit is under its contrast's."""
    fits = {n: one.fit for n, one in outcomes.items() if one.fit is not None and math.isfinite(one.fit)}
    scores: dict[str, float] = {}
    for peers in _by_contrast(fits, outcomes).values():
        scores |= zip(peers, _scores([*peers.values()], _LEAST_FIT_SPREAD), strict=True)
    return sorted(
        outcomes,
        key=lambda n: (WORST_FIRST.index(outcomes[n].status), n not in outliers, scores.get(n, -math.inf)),
    )


def _plot(name: str, volumes: dict[str, float], is_skewed: bool, outcomes: Mapping[str, Outcome]) -> Plot:
    scale = np.log1p if is_skewed else np.asarray
    low, high = scale([0.97 * min(volumes.values()), 1.03 * max(volumes.values()) + 0.1])

    def place(ml: float) -> float:
        return float((scale(ml) - low) / (high - low))

    rows = {}
    for contrast, peers in sorted(_by_contrast(volumes, outcomes).items()):
        values = scale([*peers.values()])
        scores = _scores(values, _LEAST_VOLUME_SPREAD * (3 if is_skewed else np.median(values)))
        are_outliers = (np.abs(scores) > _OUTLYING) & (len(peers) >= _FEWEST_PEERS)
        rows[contrast] = [
            Dot(n, ml, place(ml), bool(is_outlier))
            for (n, ml), is_outlier in zip(peers.items(), are_outliers, strict=True)
        ]
    marks = np.linspace(low, high, 11)[1::2]
    rounded = (float(f"{ml:.2g}") for ml in (np.expm1(marks) if is_skewed else marks))
    return Plot(name, {f"{ml:g}": place(ml) for ml in rounded}, rows)


def _by_contrast(values: dict[str, float], outcomes: Mapping[str, Outcome]) -> dict[str, dict[str, float]]:
    groups: dict[str, dict[str, float]] = defaultdict(dict)
    for name, value in values.items():
        groups[outcomes[name].contrast or ""][name] = value
    return groups


def _scores(values: Sequence[float] | np.ndarray, least_spread: float) -> np.ndarray:
    """Standard deviations from the middle, both taken so that the outliers do not move them."""
    deviations = np.asarray(values) - np.median(values)
    return np.asarray(deviations / max(_DEVIATIONS_A_MAD * np.median(np.abs(deviations)), least_spread, 1e-9))
