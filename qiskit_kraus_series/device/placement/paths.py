"""The cheapest long path or ring of live couplers, as an integer program.

It takes seconds, but finds those that fill the device, where a path that is grown walls itself in.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, depth_first_order

from .costs import components

_ROUNDS = 8
_OPTIONS = {"mip_rel_gap": 0.04, "node_limit": 200}
"""Limits on work, not on time, so that every machine finds the same path."""


def cheapest_path(
    sites: np.ndarray, couplers: np.ndarray, length: int, is_closed: bool = False
) -> np.ndarray | None:
    """Its qubits in order, given the cost of each qubit and of each pair, or ``None``."""
    live = np.isfinite(couplers)
    if length > len(components(live)[0]) or (is_closed and not may_have_ring(live, length)):
        return None
    program = _Program(sites, couplers, length, is_closed)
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
    return bool((links[part].sum(axis=1) == 2).all())


def in_line(links: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The qubits of a path or a ring, from one end to the other."""
    end = part[links[part].sum(axis=1).argmin()]
    return depth_first_order(csr_array(links), end, return_predecessors=False)


def _shortest_rings(live: np.ndarray) -> list[np.ndarray]:
    """The one through each coupler, where there is any."""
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


class _Program:
    """One unknown for each coupler and then for each qubit: 1 if it is taken.

    No qubit has over two couplers. That allows separate rings, which are forbidden as they show.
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
        """Fewer couplers among these qubits than are taken of them, unless they may be all."""
        if len(part) != self._length:
            inside = self._qubits[part].any(axis=0)
            within = inside[self._first] & inside[self._second]
            self._at_most_zero(np.tile(within, (len(part), 1)), self._qubits[part] - inside)

    def solve(self) -> np.ndarray | None:
        """The couplers that are taken, by (qubit, qubit)."""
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
