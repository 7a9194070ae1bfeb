"""Any permutation of basis states, up to signs, as flips of one qubit by all the others."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...model.sites import qubits_for
from ..sketch import Op, Sketch
from . import gray
from .transforms import walsh


def signed_permutation(places: np.ndarray) -> tuple[list[Op], np.ndarray]:
    """Gates that take |n⟩ to ±|places[n]⟩, and those signs. There are at most 2N - 1 flips."""
    size, now, goal = qubits_for(len(places)), np.arange(len(places)), places
    open_bits, path, tail = list(range(size)), [now], []
    while open_bits:
        # A bit that can be set right at once is taken first: counters need no other step.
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
            table, sketch = np.zeros(len(places) // 2), Sketch(size)
            table[before >> bit + 1 << bit | before % mask] = np.pi * flipped
            gray.multiplex(
                sketch, "ry", bit, [q for q in range(size) if q != bit], walsh(table[None])
            )
            angles = iter(sketch.angles()[0].tolist())
            ops += [op._replace(angle=next(angles)) if op.name == "ry" else op for op in sketch.ops]
            signs[flipped & (before & mask > 0)] *= -1
    return ops, signs


def undone(ops: list[Op]) -> list[Op]:
    return [op._replace(angle=op.angle and -op.angle) for op in reversed(ops)]


def _two_colors(now: np.ndarray, goal: np.ndarray, bit: int) -> np.ndarray:
    """A value of the bit for each state, unlike that of its partner on either side."""
    partners = [np.argsort(states)[states ^ 1 << bit] for states in (now, goal)]
    colors = np.full(len(now), -1)
    for state in range(len(now)):
        color = now[state] >> bit & 1
        while colors[state] < 0:
            colors[state], colors[partners[0][state]] = color, 1 - color
            state = partners[1][partners[0][state]]
    return colors
