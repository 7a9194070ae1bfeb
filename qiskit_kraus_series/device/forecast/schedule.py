"""Starting every instruction as late as possible, in all the draws of a circuit at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from .listing import COPY, READ, Listing

Waits = dict[tuple[int, int], float]
"""By (position of an instruction on several qubits, qubit): the mean seconds idle after it."""


def durations(listing: Listing, resets: np.ndarray) -> np.ndarray:
    """The seconds of each draw, which resets where ``resets[draw, marker]`` is 1."""
    return _lengths(listing, [op.seconds for op in listing.ops], resets)


def depths(listing: Listing, resets: np.ndarray) -> np.ndarray:
    """The layers of instructions of each draw."""
    layers = [op.name not in ("barrier", READ, COPY) for op in listing.ops]
    return _lengths(listing, layers, resets)


def mean_waits(listing: Listing, resets: np.ndarray) -> Waits:
    waits: Waits = {}
    _lengths(listing, [op.seconds for op in listing.ops], resets, waits)
    return waits


def _lengths(
    listing: Listing, costs: Sequence[float], resets: np.ndarray, waits: Waits | None = None
) -> np.ndarray:
    by_marker = np.ascontiguousarray(resets.T)
    larger, mean = (np.maximum, np.mean) if resets.size else (max, float)
    # A qubit's time to the end has two parts, so that most gates need no work on an array.
    by_draw: dict[int, Any] = defaultdict(float)
    common: dict[int, float] = defaultdict(float)
    for position in reversed(range(len(costs))):
        op, cost = listing.ops[position], costs[position]
        if len(op.qubits) > 1:
            leads = [by_draw[qubit] + common[qubit] for qubit in op.qubits]
            end = reduce(larger, leads)
            for qubit, lead in zip(op.qubits, leads):
                by_draw[qubit], common[qubit] = end, cost
                if waits is not None:
                    waits[position, qubit] = mean(end - lead)
        elif op.marker is None:
            common[op.qubits[0]] += cost
        else:
            by_draw[op.qubits[0]] = by_draw[op.qubits[0]] + cost * by_marker[op.marker]
    leads = [by_draw[qubit] + common[qubit] for qubit in {*by_draw, *common}]
    return reduce(np.maximum, leads, np.zeros(len(resets)))
