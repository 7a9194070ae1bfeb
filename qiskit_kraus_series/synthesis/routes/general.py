"""Any small block, by the eigenvectors of its Choi matrix."""

from __future__ import annotations

from ... import limits
from ...series.numeric import general_operators
from ...systems.blocks import Block
from ..dilation import expand_families, for_any_time
from ..factors import Expansion
from ..goal import Goal, Route


def _fits(block: Block, goal: Goal) -> bool:
    return block.num_qubits <= limits.GENERAL_QUBITS


def _expand(block: Block, goal: Goal) -> Expansion:
    return expand_families(block, goal, general_operators(block.matrices, goal.times, goal.order))


GENERAL = Route(
    "numeric",
    "general, each term dilated by its singular values",
    f"{limits.GENERAL_QUBITS} qubits in general",
    _fits,
    for_any_time(_expand, 2),
    lambda block: 8 * 16.0**block.num_qubits,
)
