"""Terms for the default Estimator, in which dense factors stay single instructions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...circuit.dense import DILATIONS, STINESPRING, Tables
from ...circuit.sketch import Op, Template
from ...series.choi import Choi, Scattered
from ...systems.blocks import Block
from ...systems.padding import qubits_for
from ...systems.structure.charge import Numbering
from ..factors import Dilated, Expansion, Terms
from ..request import Goal

_ENTRIES = 2**19
"""Entries of the operators in one circuit. Aer is handed four times as many."""


def whole_channel(operators: np.ndarray) -> Dilated:
    """One circuit of weight 1, from ``operators[term, point]``."""
    count, points, dim, _ = operators.shape
    size, ancillas = qubits_for(dim), qubits_for(count)
    op = Op(STINESPRING, tuple(range(size + ancillas)), None, Tables((operators.swapaxes(0, 1),)))
    return Dilated(
        Template((op,), size, ancillas),
        np.arange(points, dtype=float)[:, None],
        np.ones(points),
        np.zeros(points),
    )


def expand_whole(block: Block, goal: Goal, choi: Choi, rounding: np.ndarray) -> Expansion:
    """Circuits that each hold many of one point's terms, chosen by qubits in superposition."""
    count, terms, errors, rank = len(goal.at), [], [], 0
    for point, (families, error) in enumerate(choi.quick(goal.at, goal.tolerance)):
        errors.append(error + rounding[point])
        rank = max(rank, sum(len(family.values) for family in families))
        for template, weight in _circuits(families, block.numbering, block.num_qubits):
            terms.append(
                Dilated(
                    template,
                    np.zeros((count, 0)),
                    weight * (np.arange(count) == point),
                    np.zeros(count),
                )
            )
    return Expansion([Terms(block.qubits, terms, None, rank=rank)], np.array(errors))


def _circuits(
    families: list[Scattered], numbering: Numbering, size: int
) -> Iterator[tuple[Template, float]]:
    index, places = numbering.index_bits, numbering.places
    width = index + numbering.charge_bits
    most, left = max(_ENTRIES >> width + index, 1), sum(len(family.values) for family in families)
    queue = [(places[family.rows], places[family.cols], family.values) for family in families]
    while left:
        # A circuit takes a power of two of terms, and is not left half empty unless it is small.
        count = min(most, 1 << qubits_for(left))
        if left < 0.8 * count and count > most // 16:
            count //= 2
        taken, room, left = [], count, max(left - count, 0)
        while room and queue:
            rows, cols, values = queue.pop()
            taken += [np.stack([rows, cols]), values[:room]]
            queue += [(rows, cols, values[room:])] * (len(values) > room)
            room -= len(taken[-1])
        # Operators of norm 1/√2 at most have well-conditioned dilations.
        scale = 2 * min(
            max(np.linalg.norm(values, axis=1).max() for values in taken[1::2]) ** 2, 1.0
        )
        tables = Tables((np.array([index, width, scale]), places, *taken))
        selecting = range(width + 1, width + 1 + qubits_for(count))
        ops = [
            *(Op("h", (q,)) for q in selecting),
            Op(DILATIONS, tuple(range(selecting.stop)), None, tables),
        ]
        yield Template(tuple(ops), size, selecting.stop - size, (width,)), scale * count
