"""Blocks whose operators are all diagonal: each entry of ρ only gains a factor."""

from __future__ import annotations

import math

from ... import limits
from ...series.numeric import dephasing_operators
from ...systems.blocks import Block
from ..dilation import expand_families, for_any_time
from ..factors import Expansion
from ..request import Goal, Route


def _fits(block: Block, goal: Goal) -> bool:
    small = block.num_qubits <= limits.DEPHASING_QUBITS
    plain = block.is_plain and goal.order is None and goal.longest != math.inf
    return small and plain and block.matrices.is_diagonal


def _expand(block: Block, goal: Goal) -> Expansion:
    return expand_families(block, goal, dephasing_operators(block.matrices, goal.times))


DEPHASING = Route(
    "fused",
    "closed form, every operator diagonal",
    f"{2**limits.DEPHASING_QUBITS:,} levels ({limits.DEPHASING_QUBITS} qubits) "
    "if every operator is diagonal",
    _fits,
    for_any_time(_expand, 5),
    lambda block: 8 * 4.0**block.num_qubits,
)
