"""The paper's two savings: only the most informative nodes, and only the best states of each."""

import numpy as np


def informative_nodes(costs: np.ndarray, candidates: np.ndarray, share: float) -> np.ndarray:
    """The `share` of the candidates whose allowed shifts differ most in cost. `costs` is (shifts, *nodes)."""
    listed = costs[:, candidates]
    allowed = np.isfinite(listed)
    counts = allowed.sum(axis=0)
    mean = listed.sum(axis=0, where=allowed) / np.maximum(counts, 1).astype(np.float32)
    variance = ((listed - mean) ** 2).sum(axis=0, where=allowed) / np.maximum(counts, 1)
    usable = np.flatnonzero(counts > 1)
    best = usable[np.argsort(-variance[usable], kind="stable")[: int(np.ceil(share * len(usable)))]]
    kept = np.zeros(candidates.shape, bool)
    kept.ravel()[np.flatnonzero(candidates)[best]] = True
    return kept


def best_states(costs: np.ndarray, count: int) -> np.ndarray:
    """The indices of each node's `count` cheapest shifts. `costs` is (nodes, shifts)."""
    count = min(count, costs.shape[1])
    return np.argpartition(costs, count - 1, axis=1)[:, :count]
