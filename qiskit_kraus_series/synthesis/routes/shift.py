"""A diagonal Hamiltonian, with jumps that each fill one diagonal of their matrix."""

from __future__ import annotations

from ... import limits
from ...series.numeric import shift_operators
from ...systems.blocks import Block
from ..dilation import expand_families, for_any_time
from ..factors import Expansion
from ..goal import Goal, Route


def _fits(block: Block, goal: Goal) -> bool:
    return block.num_qubits <= limits.SHIFT_QUBITS and block.matrices.is_shift


def _expand(block: Block, goal: Goal) -> Expansion:
    return expand_families(block, goal, shift_operators(block.matrices, goal.times, goal.order))


SHIFT = Route(
    "numeric",
    "shift structure, each term a diagonal times a shift",
    f"{limits.SHIFT_QUBITS} qubits for a diagonal Hamiltonian with jumps that are shifts",
    _fits,
    for_any_time(_expand, 5),
    lambda block: 4 * 8.0**block.num_qubits,
)
