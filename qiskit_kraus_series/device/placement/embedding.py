"""The best place on a device at which a circuit needs no swap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .beam import Search, with_lone_qubits
from .chains import grown_path
from .costs import Costs, components
from .pairs import beside_homes, on_matching
from .paths import cheapest_path, in_line, is_ring, may_have_ring

_NARROW, _WIDE = 1500, 20_000
"""The placements that are grown at once: at first, and if those all fail."""
_LONG = 30
"""The qubits from which a chain must look ahead, or it is led into poor parts of the device."""
_FEW_NEIGHBORS = 6
"""Where qubits have more, no path walls itself in."""
_MOST_KEPT = 1024


Known = dict[bytes, np.ndarray | None]


def embed(costs: Costs, thorough: bool = True) -> np.ndarray | None:
    """The device's qubit for each of the circuit's, or ``None`` if no such place was found.

    A search that is not ``thorough`` takes a tenth of a second, and may miss a long chain.
    """
    if _is_impossible_ring(costs):
        return None
    search = Search(costs)
    layout, is_exhaustive = search.run(_NARROW)
    if is_exhaustive or not thorough:
        return layout
    links = costs.demand.links
    largest = components(links)[0]
    if len(largest) == 2:
        layout = _cheapest(costs, layout, on_matching(costs))
    is_long = len(largest) >= _LONG and not is_ring(links, largest)
    if (layout is None or is_long) and costs.live.sum(axis=0).max() <= _FEW_NEIGHBORS:
        layout = _cheapest(costs, layout, _along_path(costs))
    is_chain = links.sum(axis=0).max() <= 2 and not is_ring(links, largest)
    return search.run(_WIDE).layout if layout is None and not is_chain else layout


def embed_once(costs: Costs, known: Known, thorough: bool = True) -> np.ndarray | None:
    """The same for all circuits that couple the same qubits, however often they do."""
    demand = costs.demand
    # Only a small circuit can put just the qubits that it reads where readout is best.
    roles = demand.readings >= 1 if demand.size < _LONG else demand.is_active
    key = demand.links.tobytes() + roles.tobytes() + bytes([thorough])
    if key not in known:
        if len(known) >= _MOST_KEPT:
            known.clear()
        known[key] = embed(costs, thorough)
    return known[key]


def embed_around(costs: Costs, homes: dict[int, int]) -> np.ndarray | None:
    """With qubit q on ``homes[q]`` where that is given."""
    sites = costs.sites.copy()
    sites[:, list(homes.values())] = np.inf
    for qubit, home in homes.items():
        sites[qubit] = np.inf
        sites[qubit, home] = 0
    layout = Search(replace(costs, sites=sites)).run(_NARROW).layout
    return beside_homes(costs, homes) if layout is None else layout


def _cheapest(costs: Costs, *layouts: np.ndarray | None) -> np.ndarray | None:
    return min((each for each in layouts if each is not None), key=costs.total, default=None)


def _is_impossible_ring(costs: Costs) -> bool:
    rings = (part for part in components(costs.demand.links) if is_ring(costs.demand.links, part))
    return not all(may_have_ring(costs.live, size) for size in set(map(len, rings)))


def _along_path(costs: Costs) -> np.ndarray | None:
    """For one ring, or for chains, which are laid end to end."""
    links, gates = costs.demand.links, costs.demand.gates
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
