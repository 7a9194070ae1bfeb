"""A diagonal Hamiltonian, with jumps that each fill one diagonal of their matrix."""

from __future__ import annotations

from dataclasses import replace

from ... import limits
from ...series.numeric import shift_operators
from ...systems.blocks import Block
from ..dilation import expand_families, for_any_time
from ..factors import Expansion
from ..goal import Goal, Route


def _fits(block: Block, goal: Goal) -> bool:
    return block.num_qubits <= limits.SHIFT_QUBITS and block.matrices.is_shift


def _expand(block: Block, goal: Goal) -> Expansion:
    families, estimates = shift_operators(block.matrices, goal.at, goal.order)
    return replace(expand_families(block, goal, families), estimates=estimates)


SHIFT = Route(
    "numeric",
    "shift structure, each term a diagonal times a shift",
    f"{limits.SHIFT_QUBITS} qubits for a diagonal Hamiltonian with jumps that are shifts",
    _fits,
    for_any_time(_expand, 5),
    lambda block: 4 * 8.0**block.num_qubits,
)
