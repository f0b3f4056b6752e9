"""Summaries of a measure, and paired comparisons of two methods. NaN marks what cannot be computed."""

from collections.abc import Sequence

import numpy as np
from scipy import stats


def describe(values: Sequence[float]) -> dict[str, float]:
    """`mad` is the median absolute deviation, unscaled."""
    if not len(values):
        return {"n": 0} | dict.fromkeys(("mean", "sd", "median", "mad", "ci95_low", "ci95_high"), np.nan)
    return {
        "n": len(values),
        "mean": float(np.mean(values)),
        "sd": float(np.std(values, ddof=1)) if len(values) > 1 else np.nan,
        "median": float(np.median(values)),
        "mad": float(stats.median_abs_deviation(values)),
        **_interval(np.asarray(values)),
    }


def compare(differences: Sequence[float], larger_is_better: bool) -> dict[str, float]:
    """Two-sided tests of paired differences, and the share of pairs that are strictly better."""
    change = np.asarray(differences, np.float64)
    is_better = change > 0 if larger_is_better else change < 0
    t_p = wilcoxon_p = np.nan
    if len(change) > 1:
        if np.ptp(change) > 1e-9 * np.abs(change).max():
            t_p = float(stats.ttest_1samp(change, 0).pvalue)
        wilcoxon_p = float(stats.wilcoxon(change).pvalue) if change.any() else 1.0
    return {
        "pairs": len(change),
        "mean_difference": float(change.mean()) if len(change) else np.nan,
        **_interval(change),
        "share_improved": float(is_better.mean()) if len(change) else np.nan,
        "t_test_p": t_p,
        "wilcoxon_p": wilcoxon_p,
    }


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's correction for several comparisons. A test that could not be made does not count."""
    raw = np.asarray(p_values, np.float64)
    order = np.argsort(raw)[: np.count_nonzero(~np.isnan(raw))]
    corrected = np.full(len(raw), np.nan)
    corrected[order] = np.maximum.accumulate(raw[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return corrected.tolist()


def _interval(values: np.ndarray) -> dict[str, float]:
    """The mean's 95% interval by Student's t. A bootstrap's is too narrow for a few scans."""
    if len(values) < 2:
        return {"ci95_low": np.nan, "ci95_high": np.nan}
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return {"ci95_low": float(values.mean() - margin), "ci95_high": float(values.mean() + margin)}
