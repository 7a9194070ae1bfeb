"""A long path of good qubits, grown with an eye on what it leaves within reach."""

from __future__ import annotations

import numpy as np

from .costs import components

_WIDTH = 800
_WASTE = 1.15
"""The qubits that must be within reach for each that a path is to take."""
_SHORTAGE = 3
"""Each that is not there counts as this many typical ones."""


def grown_path(sites: np.ndarray, couplers: np.ndarray, length: int) -> np.ndarray | None:
    """Its qubits in order, given the cost of each qubit and of each pair, or ``None``."""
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
    """By (qubit, number), filled up with -1: a last qubit that is never free."""
    table = np.full((len(live), max(live.sum(axis=1).max(), 1)), -1)
    for qubit, row in enumerate(live):
        table[qubit, : row.sum()] = np.flatnonzero(row)
    return table


def _within_reach(free: np.ndarray, ends: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """By (path, qubit), whether free qubits lead there from the end, and not into a blind alley."""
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
