"""Loopy sum-product belief propagation on exp(-energy), over the kept nodes of a grid."""

import itertools
from typing import NamedTuple

import numpy as np

from clinmorph.runtime import lanes
from clinmorph.runtime.lanes import Lanes
from clinmorph.runtime.parallel import inline_kernel, kernel, run_ranges

# Messages stay above exp(-20), so that a product of 26 fits a float64.
_HIGHEST_EDGE_COST = 20.0
_NEGLIGIBLE_SHARE = 1e-5


class Field(NamedTuple):
    """A Markov random field. States are padded to whole lanes with impossible ones.

    Attributes:
        evidence: exp(-node cost), of shape (nodes, states).
        vectors: each state's total displacement, of shape (nodes, 3, states).
        neighbours: of shape (nodes, directions), -1 where there is none. Opposite directions mirror.
        messages: what each node last heard from each direction, of shape (nodes, directions, states).
    """

    evidence: np.ndarray
    vectors: np.ndarray
    neighbours: np.ndarray
    messages: np.ndarray


class BeliefPropagation:
    """Marginals of the energy sum(node costs) + smoothness * sum(|difference of neighbours' vectors|).

    `kept` marks the nodes of a 3D grid that take part. `costs` (nodes, states) and `vectors` (nodes,
    states, 3) list those in order. With `diagonals` a node has up to 26 neighbours, and otherwise 6.
    """

    def __init__(
        self, kept: np.ndarray, costs: np.ndarray, vectors: np.ndarray, smoothness: float, diagonals: bool
    ) -> None:
        self.smoothness, self.state_count = float(smoothness), costs.shape[1]
        padding = (0, -self.state_count % lanes.WIDTH)
        evidence = np.pad(
            np.exp(costs.min(axis=1, keepdims=True) - costs, dtype=np.float32), ((0, 0), padding)
        )
        padded = np.pad(vectors.transpose(0, 2, 1), ((0, 0), (0, 0), padding), "edge")
        places = np.argwhere(kept)
        neighbours = _neighbours(kept, places, diagonals)
        messages = np.ones((*neighbours.shape, evidence.shape[1]), np.float32)
        self.field = Field(
            np.ascontiguousarray(evidence), np.ascontiguousarray(padded, np.float32), neighbours, messages
        )
        # No two nodes of one colour are neighbours, so they can speak at once and in any order.
        colours = places % 2 @ (4, 2, 1) if diagonals else places.sum(axis=1) % 2
        self.turns = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]

    def sweep(self) -> None:
        """Let every node send a message to each of its neighbours."""
        for nodes in self.turns:
            run_ranges(_send, len(nodes), nodes, self.field, self.smoothness)

    def marginals(self) -> np.ndarray:
        """Each state's probability, of shape (nodes, states)."""
        out = np.empty(self.field.evidence.shape)
        run_ranges(_marginals, len(out), self.field, out)
        return out[:, : self.state_count]


def _neighbours(kept: np.ndarray, places: np.ndarray, diagonals: bool) -> np.ndarray:
    numbers = np.full(np.add(kept.shape, 2), -1, np.int32)
    numbers[1:-1, 1:-1, 1:-1][kept] = np.arange(len(places))
    steps = np.array(list(itertools.product(*((-1, 0, 1) if n > 1 else (0,) for n in kept.shape))))
    lengths = np.abs(steps).sum(axis=1)
    steps = steps[(lengths > 0) & (diagonals | (lengths == 1))]
    flat_places, flat_steps = (
        part @ np.array(numbers.strides) // numbers.itemsize for part in (places + 1, steps)
    )
    return numbers.ravel()[flat_places[:, None] + flat_steps]


@inline_kernel
def _decay(cost: Lanes) -> Lanes:
    """exp(-cost), to five digits: a short series for exp(-cost / 64), squared six times."""
    t = lanes.minimum(cost, _HIGHEST_EDGE_COST) * (-1 / 64)
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120)))))
    for _ in range(6):
        value = value * value
    return value


@inline_kernel
def _believe(field: Field, node: int, belief: np.ndarray) -> None:
    for state in range(len(belief)):
        belief[state] = field.evidence[node, state]
    for direction in range(field.neighbours.shape[1]):
        for state in range(len(belief)):
            belief[state] *= field.messages[node, direction, state]


@kernel
def _marginals(start: int, stop: int, field: Field, out: np.ndarray) -> None:
    for node in range(start, stop):
        belief = out[node]
        _believe(field, node, belief)
        scale = 1 / belief.sum()
        for state in range(len(belief)):
            belief[state] *= scale


@kernel
def _send(start: int, stop: int, nodes: np.ndarray, field: Field, smoothness: float) -> None:
    _, vectors, neighbours, messages = field
    _, directions, states = messages.shape
    belief, unheard = np.empty(states), np.empty(states)
    likely, shares = np.empty(states, np.uint64), np.empty(states, np.float32)
    for node in nodes[start:stop]:
        _believe(field, node, belief)
        for direction in range(directions):
            other = neighbours[node, direction]
            if other < 0:
                continue
            total = 0.0
            for state in range(states):
                unheard[state] = belief[state] / messages[node, direction, state]
                total += unheard[state]
            count, scale = 0, 1 / total
            for state in range(states):
                likely[count], shares[count] = state, unheard[state] * scale
                count += unheard[state] * scale > _NEGLIGIBLE_SHARE
            for first in range(0, states, lanes.WIDTH):
                at = other * 3 * states + first
                x, y, z = (
                    lanes.load(vectors, at),
                    lanes.load(vectors, at + states),
                    lanes.load(vectors, at + 2 * states),
                )
                message = lanes.tile((0,))
                for n in range(count):
                    own = likely[n]
                    dx, dy, dz = (
                        x - vectors[node, 0, own],
                        y - vectors[node, 1, own],
                        z - vectors[node, 2, own],
                    )
                    message = (
                        message + _decay(lanes.sqrt(dx * dx + dy * dy + dz * dz) * smoothness) * shares[n]
                    )
                lanes.store(
                    messages, (other * directions + directions - 1 - direction) * states + first, message
                )
