"""Any permutation of basis states, up to signs, as flips of one qubit controlled by all the others.

The flips form a Beneš network: each qubit is flipped once on the way in and once on the way out.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...model.sites import qubits_for
from ..sketch import Op
from .gray import fixed_ry_multiplexer


def signed_permutation(places: np.ndarray) -> tuple[list[Op], np.ndarray]:
    """Gates for |n⟩ → signs[n]·|places[n]⟩, and those signs. N qubits take at most 2N − 1 flips."""
    size, now, goal = qubits_for(len(places)), np.arange(len(places)), places
    open_bits, path, tail = list(range(size)), [now], []
    while open_bits:
        # A bit that can be set right at once is taken first: a counter then needs no other flips.
        direct = [b for b in open_bits if len(np.unique(now ^ (now ^ goal) & 1 << b)) == len(now)]
        bit = (direct or open_bits)[-1]
        colors = goal >> bit & 1 if direct else _two_colors(now, goal, bit)
        tail.append(goal)
        now, goal = (states & ~(1 << bit) | colors << bit for states in (now, goal))
        path.append(now)
        open_bits.remove(bit)
    ops, signs, path = [], np.ones(len(places)), path + tail[::-1]
    for before, after in pairwise(path):
        if mask := int(np.bitwise_or.reduce(before ^ after)):
            bit, flipped = mask.bit_length() - 1, before != after
            # The angle for each state of the other qubits.
            table = np.zeros(len(places) // 2)
            table[before >> bit + 1 << bit | before % mask] = np.pi * flipped
            ops += fixed_ry_multiplexer(bit, tuple(q for q in range(size) if q != bit), table)[0]
            # Ry(π) takes |1⟩ to -|0⟩.
            signs[flipped & (before & mask > 0)] *= -1
    return ops, signs


def undone(ops: list[Op]) -> list[Op]:
    """The inverse of a list of gates, each of which has a fixed angle or is its own inverse."""
    return [op._replace(angle=op.angle and -op.angle) for op in reversed(ops)]


def _two_colors(now: np.ndarray, goal: np.ndarray, bit: int) -> np.ndarray:
    """A value of the bit for each state, unlike that of the state that differs only there.

    That must hold for their numbers both ``now`` and in the ``goal``.
    """
    partners = [np.argsort(states)[states ^ 1 << bit] for states in (now, goal)]
    colors = np.full(len(now), -1)
    for state in range(len(now)):
        color = now[state] >> bit & 1
        while colors[state] < 0:
            colors[state], colors[partners[0][state]] = color, 1 - color
            state = partners[1][partners[0][state]]
    return colors
