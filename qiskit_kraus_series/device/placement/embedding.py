"""Finding the best place on a device at which a circuit needs no swap.

A beam search serves any coupling graph. Long chains and many separate pairs defeat it, and have
searches of their own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import rustworkx
from scipy.optimize import linear_sum_assignment

from .beam_search import BeamSearch, with_lone_qubits
from .chains import cheapest_path, grown_path, in_line, is_ring, may_have_ring
from .costs import PlacementCosts, components

_NARROW, _WIDE = 1500, 20_000
"""The widths of the beam search: at first, and once more if that finds nothing.

The narrow search takes about a tenth of a second on a heavy-hex device, and the time is linear.
"""
_LONG = 30
"""The length from which a chain needs a search that looks ahead, or it runs into poor qubits."""
_FEW_NEIGHBORS = 6
"""On a device whose qubits have more neighbors than this, no path walls itself in."""
_MOST_KEPT = 1024
"""The placements that a primitive remembers. It only bounds the memory of a long loop."""


PlacementCache = dict[bytes, np.ndarray | None]


def embed(costs: PlacementCosts, thorough: bool = True) -> np.ndarray | None:
    """The cheapest layout that was found to need no swap, or ``None``.

    A search that is not ``thorough`` takes a tenth of a second, and may miss a long chain.
    """
    if _is_impossible_ring(costs):
        return None
    search = BeamSearch(costs)
    layout, is_exhaustive = search.run(_NARROW)
    if is_exhaustive or not thorough:
        return layout
    links = costs.usage.links
    largest = components(links)[0]
    if len(largest) == 2:
        layout = _cheapest(costs, layout, on_matching(costs))
    is_long = len(largest) >= _LONG and not is_ring(links, largest)
    if (layout is None or is_long) and costs.live.sum(axis=0).max() <= _FEW_NEIGHBORS:
        layout = _cheapest(costs, layout, _along_path(costs))
    is_chain = links.sum(axis=0).max() <= 2 and not is_ring(links, largest)
    return search.run(_WIDE).layout if layout is None and not is_chain else layout


def embed_once(
    costs: PlacementCosts, known: PlacementCache, thorough: bool = True
) -> np.ndarray | None:
    """As :func:`embed`, but circuits that couple the same qubits share one layout."""
    usage = costs.usage
    # Only a small circuit can put just the qubits that it reads where readout is best.
    roles = usage.readings >= 1 if usage.size < _LONG else usage.is_active
    key = usage.links.tobytes() + roles.tobytes() + bytes([thorough])
    if key not in known:
        if len(known) >= _MOST_KEPT:
            known.clear()
        known[key] = embed(costs, thorough)
    return known[key]


def embed_around(costs: PlacementCosts, homes: dict[int, int]) -> np.ndarray | None:
    """A layout without swaps that keeps each qubit q of ``homes`` on ``homes[q]``, or ``None``."""
    sites = costs.sites.copy()
    sites[:, list(homes.values())] = np.inf
    for qubit, home in homes.items():
        sites[qubit] = np.inf
        sites[qubit, home] = 0
    layout = BeamSearch(replace(costs, sites=sites)).run(_NARROW).layout
    return beside_homes(costs, homes) if layout is None else layout


def _cheapest(costs: PlacementCosts, *layouts: np.ndarray | None) -> np.ndarray | None:
    return min((each for each in layouts if each is not None), key=costs.total, default=None)


def _is_impossible_ring(costs: PlacementCosts) -> bool:
    rings = (part for part in components(costs.usage.links) if is_ring(costs.usage.links, part))
    return not all(may_have_ring(costs.live, size) for size in set(map(len, rings)))


def _along_path(costs: PlacementCosts) -> np.ndarray | None:
    """A layout for one ring, or for chains laid end to end; ``None`` for any other circuit."""
    links, gates = costs.usage.links, costs.usage.gates
    if links.sum(axis=0).max() > 2:
        return None
    lines = [in_line(links, part) for part in components(links) if len(part) > 1]
    is_closed = any(is_ring(links, line) for line in lines)
    if not lines or (is_closed and len(lines) > 1):
        return None
    qubits = np.concatenate(lines)
    couplers = gates[links].mean() * costs.couplers
    sites = costs.sites[qubits].mean(axis=0)
    path = None if is_closed else grown_path(sites, couplers, len(qubits))
    if path is None:
        path = cheapest_path(sites, couplers, len(qubits), is_closed)
    if path is None:
        return None
    layouts = np.full((2, len(links)), -1)
    layouts[:, qubits] = path, path[::-1]
    return min((with_lone_qubits(layout, costs) for layout in layouts), key=costs.total)


_RESOLUTION = 1e6
"""The matching takes whole numbers for weights."""


def on_matching(costs: PlacementCosts) -> np.ndarray | None:
    """A layout for separate pairs of qubits, on the best couplers of a maximum matching, or
    ``None``.

    Taking the best coupler first would strand qubits on a crowded device.
    """
    first, second = np.nonzero(np.triu(costs.usage.links))
    # By (qubit, qubit), for a typical pair.
    totals = costs.usage.gates[first, second].mean() * costs.couplers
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
    layout = np.full(costs.usage.size, -1)
    layout[first], layout[second] = np.transpose(best)
    return with_lone_qubits(layout, costs)


def beside_homes(costs: PlacementCosts, homes: dict[int, int]) -> np.ndarray | None:
    """A layout that keeps the ``homes`` and puts every other qubit next to its partners, or
    ``None``.

    It applies only where the other qubits, as a rule ancillas, share no gate with each other.
    """
    layout = np.full(costs.usage.size, -1)
    layout[list(homes)] = list(homes.values())
    (others,) = np.nonzero(layout < 0)
    if costs.usage.links[np.ix_(others, others)].any():
        return None
    # By (other qubit, place).
    totals = costs.sites[others]
    totals[:, list(homes.values())] = np.inf
    for row, partner in zip(*np.nonzero(costs.usage.links[others])):
        totals[row] += costs.usage.gates[others[row], partner] * costs.couplers[layout[partner]]
    try:
        layout[others] = linear_sum_assignment(totals)[1]
    except ValueError:
        # Some have no neighbor left.
        return None
    return layout if np.isfinite(costs.total(layout)) else None
