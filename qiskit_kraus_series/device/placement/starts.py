"""Layouts with few swaps, for circuits that cannot do without."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee, shortest_path

from ..target.device import Device
from .costs import Costs, components
from .embedding import Known, embed_once
from .paths import in_line, is_ring
from .routing import lengths

_LEAST = 13
"""For fewer qubits, Sabre's random starts do as well."""
_MOST_GAPS = 8


def starting_layouts(costs: Costs, device: Device, known: Known) -> list[np.ndarray]:
    """For what is nearly a chain, a ring or a lattice, which a random start would tangle."""
    if costs.demand.size < _LEAST or not costs.demand.links.any():
        return []
    ways = (_along_line, _around_ring, _ancillas_beside)
    return [layout for way in ways if (layout := way(costs, device, known)) is not None]


def _line(
    costs: Costs, device: Device, known: Known, size: int, is_closed: bool
) -> np.ndarray | None:
    """The qubits of a good path or ring, in order."""
    if size > device.num_qubits:
        return None
    links = np.eye(size, k=1) + is_closed * np.eye(size, k=size - 1)
    gates = costs.demand.gates.sum() / 2 / size * (links + links.T)
    line = replace(costs.demand, gates=gates, readings=np.ones(size))
    return embed_once(Costs.of(line, device), known, thorough=False)


def _along_line(costs: Costs, device: Device, known: Known) -> np.ndarray | None:
    """Partners are near each other in this order, as on a ladder."""
    order = reverse_cuthill_mckee(csr_array(costs.demand.gates), symmetric_mode=True)
    path = _line(costs, device, known, len(order), False)
    return None if path is None else path[np.argsort(order)]


def _around_ring(costs: Costs, device: Device, known: Known) -> np.ndarray | None:
    """A ring on the next longer one that the device has, with the gaps spread out."""
    links, size = costs.demand.links, costs.demand.size
    part = components(links)[0]
    if len(part) < size or not is_ring(links, part):
        return None
    for length in range(size + 1, size + _MOST_GAPS):
        if (ring := _line(costs, device, known, length, True)) is not None:
            return ring[np.argsort(in_line(links, part)) * length // size]
    return None


def _ancillas_beside(costs: Costs, device: Device, known: Known) -> np.ndarray | None:
    """The qubits that are not reset again and again need no swap, and the others are near."""
    (sites,) = np.nonzero(costs.demand.readings <= 1)
    if len(sites) in (0, costs.demand.size):
        return None
    homes = embed_once(Costs.of(costs.demand.among(sites), device), known)
    return None if homes is None else nearest(costs, dict(zip(sites, homes)), device)


def nearest(costs: Costs, homes: dict[int, int], device: Device) -> np.ndarray:
    """Put each other qubit on the idle one that is nearest to its partners, the busiest first."""
    distances = np.minimum(shortest_path(lengths(device)), 1e9)
    places = np.full(costs.demand.size, -1)
    places[list(homes)] = list(homes.values())
    while (places < 0).any():
        (waiting,), (placed,) = np.nonzero(places < 0), np.nonzero(places >= 0)
        gates = costs.demand.gates[np.ix_(waiting, placed)]
        busiest = gates.sum(axis=1).argmax()
        weights = gates[busiest] if gates[busiest].any() else np.ones(len(placed))
        # Each hop is a swap of three gates.
        hop = 3 * max(device.gate.error, 1e-3)
        totals = hop * weights @ distances[places[placed]] + costs.sites[waiting[busiest]]
        totals[places[placed]] = np.inf
        places[waiting[busiest]] = totals.argmin()
    return places
