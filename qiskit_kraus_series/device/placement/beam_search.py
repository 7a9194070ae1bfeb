"""A beam search for a placement without swaps: it grows many at once and keeps the cheapest.

Qiskit's ``VF2Layout`` grows one at a time. On a large lattice it gives up before it finds any,
and it does not weigh lifetimes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path

from .chains import neighbor_table
from .costs import PlacementCosts, components

_STARTS = 40
"""The placements of one connected part of a circuit from which the next part is tried.

Not tuned: more cost time in proportion, and fewer leave later parts less room to choose.
"""


class SearchResult(NamedTuple):
    """The best layout found, or ``None``, and whether the search tried every placement."""

    layout: np.ndarray | None
    is_exhaustive: bool


class _Beam(NamedTuple):
    """Partial placements, the cheapest first.

    ``layouts[placement, qubit]`` is the device's qubit, or -1 while there is none.
    ``free[placement, device qubit]`` says which are unused, and ``costs`` is the cost so far.
    """

    layouts: np.ndarray
    free: np.ndarray
    costs: np.ndarray


class BeamSearch:
    """Searches for a placement that needs no swap and has a finite cost."""

    def __init__(self, costs: PlacementCosts) -> None:
        self._costs, self._links, live = costs, costs.usage.links, costs.live
        self._apart = shortest_path(self._links, unweighted=True)
        self._distances = shortest_path(live, unweighted=True)
        self._neighbors = neighbor_table(live)
        self._allowed = np.isfinite(costs.sites)
        for radius in range(1, len(self._links)):
            # A place must have as many qubits around it as the circuit's qubit has.
            needed = (self._apart <= radius).sum(axis=1)
            self._allowed &= needed[:, None] <= (self._distances <= radius).sum(axis=1)

    def run(self, width: int) -> SearchResult:
        """Search with up to ``width`` placements at once, or fewer on a densely coupled device."""
        if not self._allowed.any(axis=1).all():
            return SearchResult(None, True)
        width = max(width * 16 // max(self._neighbors.shape[1], 4) ** 2, 8)
        free = np.append(np.ones(len(self._neighbors), dtype=bool), False)
        beam = _Beam(np.full((1, len(self._links)), -1, dtype=np.int16), free[None], np.zeros(1))
        is_exhaustive = True
        for part in components(self._links):
            if len(part) == 1:
                break
            is_exhaustive &= len(beam.costs) <= _STARTS
            beam = _Beam(*(column[:_STARTS] for column in beam))
            for qubit in self._order(part):
                beam, is_whole = self._grown(beam, qubit, width)
                is_exhaustive &= is_whole
                if not len(beam.costs):
                    return SearchResult(None, is_exhaustive)
        return SearchResult(
            with_lone_qubits(beam.layouts[0].astype(int), self._costs), is_exhaustive
        )

    def _order(self, part: np.ndarray) -> list[int]:
        """The order in which to place a connected part. Closing rings early ends wrong guesses
        early.
        """
        neighbors = {int(q): np.flatnonzero(self._links[q]).tolist() for q in part}
        first = min(neighbors, key=lambda q: (self._allowed[q].sum(), -len(neighbors[q])))
        order, placed = [first], {first}
        while len(order) < len(part):
            border = sorted({near for q in order for near in neighbors[q]} - placed)
            order.append(min(border, key=lambda q: _urgency(q, neighbors, placed)))
            placed.add(order[-1])
        return order

    def _grown(self, beam: _Beam, qubit: int, width: int) -> tuple[_Beam, bool]:
        """The beam with one more qubit placed, and whether no placement had to be dropped."""
        costs, links = self._costs, self._links
        is_placed = beam.layouts[0] >= 0
        partners = np.flatnonzero(links[qubit] & is_placed)
        if len(partners):
            near = self._neighbors[beam.layouts[:, partners[0]]]
            rows, numbers = np.nonzero(np.take_along_axis(beam.free, near, axis=1))
            places = near[rows, numbers]
        else:
            rows, places = np.nonzero(beam.free)
        totals = beam.costs[rows] + costs.sites[qubit, places]
        for partner in partners:
            errors = costs.couplers[beam.layouts[rows, partner], places]
            totals += costs.usage.gates[qubit, partner] * errors
        fits = self._allowed[qubit, places] & np.isfinite(totals)
        is_placed[qubit] = True
        missing = links[:, ~is_placed].sum(axis=1)
        border = np.flatnonzero(is_placed & (missing > 0))
        for other in border[border != qubit]:
            distances = self._distances[beam.layouts[rows, other], places]
            fits &= distances <= self._apart[qubit, other]
        (kept,) = np.nonzero(fits)
        kept = kept[np.argsort(totals[kept], kind="stable")[: 2 * width]]
        layouts, free = beam.layouts[rows[kept]], beam.free[rows[kept]]
        layouts[:, qubit] = places[kept]
        free[np.arange(len(kept)), places[kept]] = False
        has_room = np.ones(len(kept), dtype=bool)
        for other in border:
            near = self._neighbors[layouts[:, other]]
            has_room &= np.take_along_axis(free, near, axis=1).sum(axis=1) >= missing[other]
        best = np.flatnonzero(has_room)[:width]
        return _Beam(layouts[best], free[best], totals[kept][best]), fits.sum() <= width


def _urgency(qubit: int, neighbors: dict[int, list[int]], placed: set[int]) -> tuple[float, int]:
    """A sort key: first the qubit that closes a ring soonest, or else the largest branch."""
    partners = sum(near in placed for near in neighbors[qubit])
    if partners > 1:
        return 0, -partners
    seen, shell, steps = {qubit}, {qubit}, 0
    while shell := {near for q in shell for near in neighbors[q]} - seen - placed:
        seen |= shell
        steps += 1
        if any(near in placed for q in shell for near in neighbors[q]):
            return steps, 0
    return np.inf, -len(seen)


def with_lone_qubits(layout: np.ndarray, costs: PlacementCosts) -> np.ndarray:
    """Complete a layout in place, giving the best free qubits to those that are still at -1."""
    (lone,) = np.nonzero(layout < 0)
    free = np.setdiff1d(np.arange(len(costs.couplers)), layout)
    _, chosen = linear_sum_assignment(costs.sites[np.ix_(lone, free)])
    layout[lone] = free[chosen]
    return layout
