"""Finding a long path or ring of good qubits on a device.

``grown_path`` is a beam search that looks ahead at the qubits that a path leaves within reach.
``cheapest_path`` solves an integer program. That takes seconds, but finds rings, and paths that
fill the device, where a growing path walls itself in.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, depth_first_order

from .costs import components

_WIDTH = 800
"""The paths that are grown at once. More take longer, and fewer more often wall themselves in.

This and the next two constants serve chains of up to 100 qubits on heavy-hex devices.
"""
_WASTE = 1.15
"""The qubits that must be within reach for each that a path is to take, as none uses them all."""
_SHORTAGE = 3
"""The cost, in typical qubits, of each qubit that a path will need but cannot reach."""


def grown_path(sites: np.ndarray, couplers: np.ndarray, length: int) -> np.ndarray | None:
    """The qubits of a cheap path of this length, in order, or ``None`` if the search finds none.

    ``sites[qubit]`` is the cost of using a qubit, and ``couplers[qubit, qubit]`` that of a coupler,
    which is infinite where there is none.
    """
    live, size = np.isfinite(couplers), len(sites)
    neighbors = neighbor_table(live)
    if length > len(components(live)[0]):
        return None
    prices = sites + np.sort(couplers, axis=1)[:, :2].mean(axis=1)
    prices = np.minimum(prices, _SHORTAGE * np.median(prices[np.isfinite(prices)]))
    paths, costs = np.arange(size)[:, None], sites
    free = ~np.eye(size, size + 1, dtype=bool)
    free[:, -1] = False
    for left in reversed(range(length - 1)):
        near = neighbors[paths[:, -1]]
        rows, numbers = np.nonzero(np.take_along_axis(free, near, axis=1))
        if not len(rows):
            return None
        ends, free = near[rows, numbers], free[rows]
        free[np.arange(len(ends)), ends] = False
        costs = costs[rows] + couplers[paths[rows, -1], ends] + sites[ends]
        reach = _within_reach(free, ends, neighbors)
        order = np.argsort(costs + _outlook(reach, prices, left), kind="stable")
        # Of the paths with the same future only the cheapest matters.
        futures = np.column_stack([np.packbits(reach, axis=1), ends]).astype(np.uint16)[order]
        _, first = np.unique(futures.view(f"V{2 * futures.shape[1]}"), return_index=True)
        kept = order[np.sort(first)[:_WIDTH]]
        paths = np.column_stack([paths[rows[kept]], ends[kept]])
        costs, free = costs[kept], free[kept]
    return paths[0]


def neighbor_table(live: np.ndarray) -> np.ndarray:
    """Each qubit's neighbors as a row, filled up with -1, which stands for a qubit that is not
    free.
    """
    table = np.full((len(live), max(live.sum(axis=1).max(), 1)), -1)
    for qubit, row in enumerate(live):
        table[qubit, : row.sum()] = np.flatnonzero(row)
    return table


def _within_reach(free: np.ndarray, ends: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """For each (path, qubit), whether free qubits lead there from the path's end, and onward."""
    # Eight paths share a byte, so that each operation serves them all at little cost.
    is_free = np.packbits(free.T, axis=1)[:-1]
    is_end = np.packbits(np.arange(free.shape[1])[:, None] == ends, axis=1)
    reach, before = is_end.copy(), np.zeros_like(is_end)
    while not np.array_equal(reach, before):
        before = reach.copy()
        reach[:-1] |= np.bitwise_or.reduce(reach[neighbors], axis=1) & is_free
    before = np.zeros_like(is_end)
    while not np.array_equal(reach, before):
        before, once, twice = reach.copy(), np.zeros_like(is_free), np.zeros_like(is_free)
        for column in neighbors.T:
            twice |= once & reach[column]
            once |= reach[column]
        reach[:-1] &= twice | is_end[:-1]
    return np.unpackbits((reach & ~is_end)[:-1], axis=1, count=len(ends)).T.astype(bool)


def _outlook(reach: np.ndarray, prices: np.ndarray, left: int) -> np.ndarray:
    """About what ``left`` more qubits will cost each path: the cheapest within its reach."""
    order, wanted = np.argsort(prices), round(_WASTE * left)
    in_order = reach[:, order]
    taken = in_order & (in_order.cumsum(axis=1, dtype=np.int16) <= wanted)
    missing = wanted - taken.sum(axis=1)
    return (taken @ prices[order] + missing * _SHORTAGE * np.median(prices)) / _WASTE


_ROUNDS = 8
"""How often the integer program is solved again, with more rings forbidden, before it gives up."""
_OPTIONS = {"mip_rel_gap": 0.04, "node_limit": 200}
"""Limits on work, not on time, so that every machine finds the same path."""


def cheapest_path(
    sites: np.ndarray, couplers: np.ndarray, length: int, is_closed: bool = False
) -> np.ndarray | None:
    """The qubits of the cheapest path, or ring if ``is_closed``, in order; ``None`` if none is
    found.

    The costs are as for :func:`grown_path`.
    """
    live = np.isfinite(couplers)
    if length > len(components(live)[0]) or (is_closed and not may_have_ring(live, length)):
        return None
    program = _PathProgram(sites, couplers, length, is_closed)
    for ring in _shortest_rings(live):
        program.forbid_ring(ring)
    for _ in range(_ROUNDS):
        links = program.solve()
        if links is None:
            break
        parts = components(links)
        if len(parts[0]) == length:
            return in_line(links, parts[0])
        for part in parts:
            if is_ring(links, part):
                program.forbid_ring(part)
    return None


def may_have_ring(live: np.ndarray, length: int) -> bool:
    """Whether a walk that never turns back closes after so many couplers.

    On a heavy-hex lattice only multiples of 4 do, which the integer program is slow to prove.
    """
    tails, heads = np.nonzero(live)
    follows = csr_array((heads[:, None] == tails) & (tails[:, None] != heads))
    reached = np.eye(len(tails), dtype=bool)
    for _ in range(length):
        reached = follows @ reached
    return bool(reached.diagonal().any())


def is_ring(links: np.ndarray, part: np.ndarray) -> bool:
    """Whether each qubit of a connected part has exactly two neighbors."""
    return bool((links[part].sum(axis=1) == 2).all())


def in_line(links: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The qubits of a path or a ring, from one end to the other."""
    end = part[links[part].sum(axis=1).argmin()]
    return depth_first_order(csr_array(links), end, return_predecessors=False)


def _shortest_rings(live: np.ndarray) -> list[np.ndarray]:
    """The qubits of the shortest ring through each coupler that lies on a ring."""
    rings = set()
    for a, b in np.argwhere(np.triu(live)):
        others = live.copy()
        others[a, b] = others[b, a] = False
        _, previous = breadth_first_order(csr_array(others), a)
        ring = [b]
        while previous[ring[-1]] >= 0:
            ring.append(previous[ring[-1]])
        if len(ring) > 1:
            rings.add(tuple(sorted(ring)))
    return [np.array(ring) for ring in sorted(rings)]


class _PathProgram:
    """The integer program for a path: an unknown for each coupler and each qubit, 1 if it is used.

    No qubit may have more than two couplers. That still allows separate rings, which are forbidden
    one by one as they turn up in solutions.
    """

    def __init__(
        self, sites: np.ndarray, couplers: np.ndarray, length: int, is_closed: bool
    ) -> None:
        self._first, self._second = np.nonzero(np.triu(np.isfinite(couplers)))
        self._length, self._qubits = length, np.eye(len(sites))
        costs = np.concatenate([couplers[self._first, self._second], sites])
        self._costs = costs / costs.mean()
        ends = [self._qubits[self._first], self._qubits[self._second]]
        is_qubit = np.arange(len(costs)) >= len(self._first)
        num_couplers = length if is_closed else length - 1
        self._rules = [
            LinearConstraint(1.0 * is_qubit, length, length),
            LinearConstraint(1.0 * ~is_qubit, num_couplers, num_couplers),
        ]
        self._at_most_zero((ends[0] + ends[1]).T, -2 * self._qubits)
        for end in ends:
            self._at_most_zero(np.eye(len(end)), -end)

    def forbid_ring(self, part: np.ndarray) -> None:
        """Require fewer couplers than qubits within this part, unless it has the length that is
        wanted.
        """
        if len(part) != self._length:
            inside = self._qubits[part].any(axis=0)
            within = inside[self._first] & inside[self._second]
            self._at_most_zero(np.tile(within, (len(part), 1)), self._qubits[part] - inside)

    def solve(self) -> np.ndarray | None:
        """Whether each coupler (qubit, qubit) is used, or ``None`` if there is no solution."""
        found = milp(
            self._costs,
            constraints=self._rules,
            integrality=1,
            bounds=Bounds(0, 1),
            options=dict(_OPTIONS),
        )
        if found.x is None:
            return None
        taken = found.x[: len(self._first)] > 0.5
        links = np.zeros(self._qubits.shape, dtype=bool)
        links[self._first[taken], self._second[taken]] = True
        return links | links.T

    def _at_most_zero(self, of_couplers: np.ndarray, of_qubits: np.ndarray) -> None:
        self._rules.append(LinearConstraint(csr_array(np.hstack([of_couplers, of_qubits])), ub=0))
