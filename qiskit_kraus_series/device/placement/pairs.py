"""Placing many ancillas that each have one partner, where taking the best first strands some."""

from __future__ import annotations

import numpy as np
import rustworkx
from scipy.optimize import linear_sum_assignment

from .beam import with_lone_qubits
from .costs import Costs

_RESOLUTION = 1e6
"""The matching takes whole numbers for weights."""


def on_matching(costs: Costs) -> np.ndarray | None:
    """For separate pairs: the best of as many couplers as share no qubit, if those are enough."""
    first, second = np.nonzero(np.triu(costs.demand.links))
    # By (qubit, qubit), for a typical pair.
    totals = costs.demand.gates[first, second].mean() * costs.couplers
    totals += np.add.outer(costs.sites[first].mean(axis=0), costs.sites[second].mean(axis=0))
    either_way = np.minimum(totals, totals.T)
    gains = np.where(costs.live, either_way[costs.live].max(initial=0) + 1 - either_way, 0)
    matching = rustworkx.max_weight_matching(
        rustworkx.PyGraph.from_adjacency_matrix(gains),
        max_cardinality=True,
        weight_fn=lambda gain: int(_RESOLUTION * gain),
    )
    if len(matching) < len(first):
        return None
    couplers = [min(sorted([(a, b), (b, a)]), key=totals.__getitem__) for a, b in matching]
    best = sorted(sorted(couplers), key=totals.__getitem__)[: len(first)]
    layout = np.full(costs.demand.size, -1)
    layout[first], layout[second] = np.transpose(best)
    return with_lone_qubits(layout, costs)


def beside_homes(costs: Costs, homes: dict[int, int]) -> np.ndarray | None:
    """With qubit q on ``homes[q]``, and each of the others next to all its partners among those."""
    layout = np.full(costs.demand.size, -1)
    layout[list(homes)] = list(homes.values())
    (others,) = np.nonzero(layout < 0)
    if costs.demand.links[np.ix_(others, others)].any():
        return None
    # By (other qubit, place).
    totals = costs.sites[others]
    totals[:, list(homes.values())] = np.inf
    for row, partner in zip(*np.nonzero(costs.demand.links[others])):
        totals[row] += costs.demand.gates[others[row], partner] * costs.couplers[layout[partner]]
    try:
        layout[others] = linear_sum_assignment(totals)[1]
    except ValueError:
        # Some have no neighbor left.
        return None
    return layout if np.isfinite(costs.total(layout)) else None
